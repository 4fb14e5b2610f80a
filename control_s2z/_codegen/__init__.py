"""Generation of C code for microcontrollers, and simulation of its arithmetic.

`s2z.discretize(G, 0.1, "tustin").to_c("lag")` starts at `export_c_header` in `_api/export.py`.

1. `build_export_source` turns the `ConversionResult` into a matrix of `DeltaChannel`
   (`_linalg/modal.py`): zeros and poles as distances from z = 1, which keep their digits at fast
   sampling.
2. `export_standalone` (`_codegen/standalone.py`) gets candidates from `generate_structures`
   (`_codegen/realization.py`): cascades of sections or a modal state space, with the gain from
   `_codegen/antiwindup/`. Their difference equations are a `Block` each (`_codegen/ir.py`).
3. `measure_float_error` (`_codegen/simulation.py`) simulates each candidate bit for bit.
   `select_cheapest` takes the first that is accurate enough, and its error becomes `code.error`.
4. `Program` (`_codegen/program.py`) joins the blocks into the equations of one step, and
   `compute_initial_states` derives the states that `settle` and `preload` set.
5. `FunctionEmitter` (`_codegen/writer.py`) writes the state structure and the functions. It is the
   same for every number format, and gets the arithmetic from a `CWriter`, here `FloatWriter`
   (`_codegen/float_writer.py`). `assemble_header` (`_codegen/standalone.py`) adds the comment and
   the macros.

`_codegen/differences.py` forms r − y where two inputs share a term. `_codegen/cmsis.py` writes the
tables for CMSIS-DSP. `_codegen/tunable/` writes the headers that compute their coefficients at run
time, from the sections that `_symbolic/design.py` derives.
"""
