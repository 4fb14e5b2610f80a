"""Upload of a model file, one of whose channels fills a field of the explorer as a formula."""

import numpy as np
from htmltools import Tag, TagChild, TagList, tags
from shiny import Inputs, reactive, render, ui

from control_s2z._api.discretization import format_float
from control_s2z._frontend.file_formats import require_continuous, to_system_tuple
from control_s2z._frontend.results import format_number_list
from control_s2z._io.formats import read_variables
from control_s2z._io.models import LoadedModel, build_model
from control_s2z._io.search import find_models
from control_s2z._linalg.eigenvalues import cancel_pole_zero_pairs
from control_s2z._linalg.zpk import factor_system
from control_s2z._systems import StateSpaceMatrices, System, get_order, get_shape
from control_s2z._utils.exceptions import capture_warnings, translate_arithmetic_errors
from control_s2z._utils.output import escape_control_characters
from control_s2z._utils.validation import MAX_POLYNOMIAL_ORDER, check_size_limit

_MAX_CHANNEL_COUNT = 400
_CLI_HINT = "; use the command line's --file"
_TARGET_LABELS = {"tf": "Use as system", "plant": "Use as plant", "sensor": "Use as sensor"}


class UploadedFile:
    """The channels in a model file. The user selects one of them by its entry in `labels`.

    `warnings` contains the warnings from reading the file, and the error of each skipped model.
    """

    def __init__(self, path: str) -> None:
        self._channels: list[tuple[System, int, int, float]] = []
        self.labels: list[str] = []
        errors: list[Exception] = []
        by_name = find_models(read_variables(path))
        warnings: list[Warning] = []
        for name, candidate in by_name.items():
            label = escape_control_characters(name)
            try:
                with capture_warnings() as caught:
                    self._add_channels(label, build_model(candidate))
                warnings += [UserWarning(f"{label}: {warning}") for warning in caught]
            except (ValueError, TypeError) as error:
                errors.append(ValueError(f"{label} was skipped: {error}"))
        if not self.labels:
            raise errors[0] if errors else ValueError("the model has no input or no output")
        self.warnings = [*warnings, *errors]

    def _add_channels(self, name: str, model: LoadedModel) -> None:
        require_continuous(model)
        output_count, input_count = get_shape(model.system)
        count = len(self.labels) + output_count * input_count
        check_size_limit(count, _MAX_CHANNEL_COUNT, "the number of channels", _CLI_HINT)
        check_size_limit(get_order(model.system), MAX_POLYNOMIAL_ORDER, "the order", _CLI_HINT)
        inputs = model.names.get("inputs") or [f"input {j + 1}" for j in range(input_count)]
        outputs = model.names.get("outputs") or [f"output {i + 1}" for i in range(output_count)]
        is_siso = output_count == input_count == 1
        for i, j in np.ndindex(output_count, input_count):
            self._channels.append((model.system, i, j, float(model.delays[i, j])))
            label = name if is_siso else f"{name}, {inputs[j]} to {outputs[i]}"
            self.labels.append(escape_control_characters(label))

    @translate_arithmetic_errors
    def format_channel(self, index: int) -> str:
        """Return the channel at this index of `labels` as tf(...) or zpk(...), in full precision.

        A dead time τ is appended as the factor exp(-τ*s).
        """
        system, i, j, delay = self._channels[index]
        factor = f" * exp(-{format_float(delay)}*s)" if delay else ""
        if isinstance(system, StateSpaceMatrices):
            A, B, C, D = system
            siso = StateSpaceMatrices(A, B[:, [j]], C[[i]], D[[i]][:, [j]])
            channel = to_system_tuple(cancel_pole_zero_pairs(factor_system(siso)[0][0]))
        else:
            channel = to_system_tuple(system[i][j])
        if len(channel) == 2:
            return f"tf({', '.join(map(format_number_list, channel))}){factor}"
        zeros, poles = (", ".join(map(_format_root, roots)) for roots in channel[:2])
        return f"zpk([{zeros}], [{poles}], {format_float(channel[2])}){factor}"


def _format_root(value: complex) -> str:
    return format_float(value.real) + (f"{value.imag:+}i" if value.imag else "")


def build_upload_panel() -> Tag:
    """Return the file field, and the outputs for the channel selector and the messages."""
    field = ui.input_file(
        "upload", "Model file", accept=[".mat", ".npz", ".json"], placeholder=".mat, .npz or .json"
    )
    return tags.div(field, ui.output_ui("upload_selector"), ui.output_ui("upload_messages"))


def register_upload_panel(input: Inputs) -> None:
    """Handle uploads. Only the buttons change a field, since the file does not state its role."""
    uploaded: reactive.Value[UploadedFile | None] = reactive.value(None)
    messages: reactive.Value[list[str]] = reactive.value([])

    def fill_field(file: UploadedFile, field: str, index: int) -> None:
        try:
            with capture_warnings() as caught:
                ui.update_text(field, value=file.format_channel(index))
            messages.set([*map(str, [*file.warnings, *caught])])
        except (ValueError, TypeError) as error:
            messages.set([str(error)])

    @reactive.effect
    @reactive.event(input.upload)
    def _read_upload() -> None:
        (file_info,) = input.upload()
        uploaded.set(None)
        try:
            file = UploadedFile(file_info["datapath"])
        except (ValueError, TypeError, OSError) as error:
            messages.set([f"{escape_control_characters(file_info['name'])}: {error}"])
            return
        uploaded.set(file)
        messages.set([*map(str, file.warnings)])

    @render.ui
    def upload_selector() -> TagChild:
        if (file := uploaded()) is None:
            return None
        choices = {str(index): label for index, label in enumerate(file.labels)}
        buttons = [
            ui.input_action_button(f"upload_as_{field}", label, class_="btn-sm px-2 me-1 mt-1")
            for field, label in _TARGET_LABELS.items()
        ]
        return TagList(ui.input_select("upload_channel", "Model in the file", choices), *buttons)

    @render.ui
    def upload_messages() -> TagChild:
        return TagList([tags.div(text, class_="error", role="alert") for text in messages()])

    def register_button(field: str) -> None:
        @reactive.effect
        @reactive.event(input[f"upload_as_{field}"])
        def _fill_from_selection() -> None:
            if file := uploaded():
                fill_field(file, field, int(input.upload_channel()))

    for field in _TARGET_LABELS:
        register_button(field)
