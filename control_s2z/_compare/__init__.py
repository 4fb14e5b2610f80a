"""Comparison of methods: errors, ranking, tables, plots and the choice of a period.

`s2z.compare(G, 0.1)` starts at `compare` in `_compare/ranking.py`.

1. `build_reference` (`_compare/reference.py`) returns an immutable `Reference`: the continuous
   system, with its frequency grid and responses. With `plant=`, `close_loop` returns a copy that
   also has the `AnalogLoop` (`_feedback/analog.py`).
2. `parse_method_choices` (`_api/catalog.py`) returns a `MethodChoice` for each method and its
   options.
3. `build_row` (`_compare/rows.py`) converts the system with `solve_problem` and captures the
   warnings. It measures the errors against the reference and applies the criteria of `_metrics/`.
   With a plant, it also closes a `DigitalLoop` (`_feedback/loop_error.py`) and gets its margins
   from `_feedback/analysis.py`. A method that raises an error gives a `Row` with a `reason`.
4. `generate_ranked_rows` (`_compare/rows.py`) orders the rows. The `Comparison` prints them through
   `_compare/tables.py` and draws them through `_compare/plots.py`.

One evaluator serves both kinds of controller: its input is R·r − M·H·y, with the `reference_map` R
and the `measurement_map` M of the `Plant` (`_feedback/plant.py`). `analyze_loop`
(`_compare/loop_analysis.py`) uses the same code without an analog loop, through
`_feedback/sampled.py`. `_feedback/step_responses.py` simulates both.
"""
