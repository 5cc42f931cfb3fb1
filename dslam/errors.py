"""The one error that users are meant to see."""

from os import PathLike


class InputError(ValueError):
    """Bad input or usage. The message names the file, the line and the cause, as far as they are known."""

    def __init__(self, cause: str, file: str | PathLike[str] | None = None, line: int | None = None) -> None:
        self.cause, self.file, self.line = cause, file, line
        place = "" if file is None else f"{file}: " if line is None else f"{file}, line {line}: "
        super().__init__(place + cause)
