"""The options that settle what a file leaves open, and the notes made while reading it."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Reading:
    """How to read a file. None leaves an option to the file. The job has them in `table`."""

    table: str = "data"
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    day_first: bool | None = None
    percent: bool | None = None
    notes: list[str] = field(default_factory=list)

    def option(self, key: str, value: str = "") -> str:
        """How to give an option, for messages."""
        prefix = "" if self.table == "data" or key == "drop_unmatched" else "holdings-"
        setting = f"{key} = {value}" if value else key
        return f"`{setting}` under [{self.table}], or --{prefix}{key.replace('_', '-')}"

    def note(self, text: str) -> None:
        """Keep something that the result must say."""
        if text not in self.notes:
            self.notes.append(text)
