//! Writing to the terminal or to a pipe. Unlike `println!`, nothing here panics when the pipe closes.

use std::io::{self, ErrorKind, Write};

use anyhow::{Result, anyhow};
use cpfs_net::text::{is_unprintable, printable};

pub const COMPLAINT_PREFIX: &str = "cpfs: ";
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

/// The error for a standard output whose reader has had enough, as `head` does. It ends a command without failing it.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub struct ReaderGone;

/// Writes some lines to standard output. Nothing in them can steer a terminal.
pub fn print(text: &str) -> Result<()> {
    write("", text)
}

/// Clears the terminal, and then writes as `print` does.
pub fn repaint(text: &str) -> Result<()> {
    write(CLEAR_SCREEN, text)
}

fn write(control: &str, text: &str) -> Result<()> {
    let text = text.split('\n').map(printable).collect::<Vec<_>>().join("\n");
    writeln!(io::stdout(), "{control}{text}").map_err(|error| match error.kind() {
        ErrorKind::BrokenPipe => ReaderGone.into(),
        _ => anyhow!("cannot write the output: {error}; send it somewhere else"),
    })
}

/// Writes exactly one line to standard error.
pub fn complain(message: &str) {
    let line = format!("{COMPLAINT_PREFIX}{}\n", message.trim_end().replace(is_unprintable, " "));
    // With standard error closed too, the exit status is all that is left to tell.
    let _ = io::stderr().write_all(line.as_bytes());
}

/// Formats a time: to the second below a minute, and to the minute above an hour.
pub fn duration(seconds: u64) -> String {
    match seconds {
        0..60 => format!("{seconds}s"),
        60..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
        _ => format!("{}h{:02}m", seconds / 3600, seconds % 3600 / 60),
    }
}

/// Lays rows out in left-aligned columns. An empty cell is a dash, so that `awk` counts the same fields in every row.
pub fn table<const COLUMNS: usize>(
    header: [&str; COLUMNS],
    rows: impl IntoIterator<Item = [String; COLUMNS]>,
) -> String {
    let filled = |row: [String; COLUMNS]| {
        row.map(|cell| if cell.is_empty() { "-".to_owned() } else { printable(&cell) })
    };
    let rows: Vec<_> = [header.map(str::to_owned)].into_iter().chain(rows).map(filled).collect();
    let widths: [usize; COLUMNS] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; COLUMNS]| {
        let cells: String = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        cells.trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_and_no_cell_is_blank() {
        let rows = [["a-long-name", "1"], ["", "22"]].map(|row| row.map(str::to_owned));
        assert_eq!(table(["NAME", "N"], rows), "NAME         N\na-long-name  1\n-            22");
    }
}
