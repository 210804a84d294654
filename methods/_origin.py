"""Where the user's program made a call, so that a second line can be told from the same line run again."""

from traceback import walk_stack
from types import CodeType, FrameType
from typing import NamedTuple, Self


class Origin(NamedTuple):
    module: str
    file: str
    line: int
    run: CodeType | None  # the module's code that is running: a whole file, or one statement of a notebook's cell
    start: int  # that code's first line

    @classmethod
    def of(cls, caller: FrameType) -> Self:
        """The line at the top level of the caller's module, if that is running. Otherwise the caller's own."""
        module = caller.f_globals.get("__name__", "")
        for frame, line in walk_stack(caller):
            code = frame.f_code
            if frame.f_globals is caller.f_globals and code.co_name == "<module>":
                start = min(number for *_, number in code.co_lines() if number)
                return cls(module, code.co_filename, line, code, start)
        return cls(module, caller.f_code.co_filename, caller.f_lineno, None, caller.f_lineno)

    def repeats(self, earlier: "Origin") -> bool:
        """Whether this is a later run of the file, another cell of the notebook, or a later call of the function."""
        if self.module != earlier.module or (self.run is not None and self.run is earlier.run):
            return False
        return self.file != earlier.file or self.start <= earlier.line
