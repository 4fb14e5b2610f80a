"""The conversion of an uploaded model file to one formula for each channel."""

import numpy as np
import pytest
import scipy.io

from control_s2z._frontend.inputs import parse_delayed_system
from control_s2z._webapp.upload import UploadedFile

MIMO = {"A": np.diag([-1.0, -2]), "B": np.eye(2), "C": [[1, 1], [0, 1]]}


@pytest.fixture
def upload(tmp_path):
    def save_and_read(variables):
        scipy.io.savemat(tmp_path / "model.mat", variables)
        return UploadedFile(str(tmp_path / "model.mat"))

    return save_and_read


def test_format_channel_returns_minimal_formula(upload):
    file = upload(MIMO)
    assert file.labels[1] == "ss, input 2 to output 1"
    assert parse_delayed_system(file.format_channel(1)) == (([1], [1, 2]), 0)


def test_format_channel_keeps_all_digits_of_roots(upload):
    file = upload({"z": [1e-7], "p": [-1 + 2e-5j, -1 - 2e-5j, -3e20], "k": -2.5})
    zeros, poles, gain = parse_delayed_system(file.format_channel(0)).system
    assert (zeros, {*poles}, gain) == ([1e-7], {-1 + 2e-5j, -1 - 2e-5j, -3e20}, -2.5)


def test_format_channel_includes_dead_time(upload):
    delays = {"InputDelay": [[1], [2]], "OutputDelay": [10, 20], "ioDelay": [[0, 0.5], [0, 0]]}
    file = upload(MIMO | delays)
    assert [parse_delayed_system(file.format_channel(i)).delay for i in (0, 1, 3)] == [11, 12.5, 22]
    assert not file.warnings


def test_uploaded_file_rejects_discrete_model(upload):
    with pytest.raises(ValueError, match="already discrete"):
        upload({"num": [1], "den": [1, -0.5], "Ts": 0.1})


def test_uploaded_file_names_model_of_each_warning(upload):
    file = upload({"K": {"num": 1, "den": [1, -0.9]}, "P": {"num": 1, "den": [1, 1]}})
    (warning,) = file.warnings
    assert str(warning).startswith("K: the poles look like")
