"""The columns, flags and footnotes of the comparison table."""

import control as ct
import numpy as np
import pytest

import control_s2z as s2z

FILTER = ct.tf([1, 2, 0.75], [1, 27.5, 261.5, 1039, 1668, 864])


def test_table_shows_error_relative_to_peak_gain():
    # Tustin's error for a/(s + 1) at T = 1 is largest at the top of the band.
    headings, cells = repr(s2z.compare(ct.tf(1e-6, [1, 1]), 1, ["tustin"])).splitlines()[3:5]
    assert headings.split()[2:4] == ["error", "error/peak"]
    expected = abs(1 / (1 + 2j) - 1 / (1 + 0.5j * np.pi))
    assert [*map(float, cells.split()[2:4])] == pytest.approx([1e-6 * expected, expected], 0.01)


def test_table_flags_added_states():
    ranking = s2z.compare(FILTER, 0.01, ["t_ewd", "tustin"])
    for table in (repr(ranking), ranking._repr_html_()):
        assert table.count("(+") == table.count("7 (+2)") == table.count("a higher order") == 1
    assert "higher order" not in repr(s2z.compare(FILTER, 0.01, ["tustin"]))


def test_table_shows_step_errors_only_if_distinct():
    ranking = s2z.compare(FILTER, 0.01, ["impulse", "tustin"])
    assert "step" not in repr(ranking)
    assert "step_error,J," in ranking.to_csv()
    assert " step " in repr(s2z.compare(FILTER, 0.01, ["zoh", "tustin"])).splitlines()[3]


@pytest.mark.parametrize(
    ("system", "T", "method", "flags"),
    [
        (ct.tf([1, 0], [0.02, 1.02, 1]), 0.1, "al_alaoui_two_segment_stabilized", "xr"),
        (ct.tf([1, 0, 2702**2], [1, 1351, 2702**2]), 1 / 400, "matched_nyquist", "xg"),
        (ct.tf([10, 10], [1, 2, 5]), 0.02, "matched_triangular", "xgr"),
        (ct.tf([20.2, 100], [0.002, 1]), 0.005, "wls", "xe"),
        (ct.tf(16, [1, 0.1, 16]), 1, "prewarp_each", "xw"),
    ],
)
def test_table_flags_identify_defects(system, T, method, flags):
    row, *legend = repr(s2z.compare(system, T, [method])).splitlines()[4:]
    assert row.split()[-1] == flags
    assert "".join(line[0] for line in legend).lstrip("+") == flags
