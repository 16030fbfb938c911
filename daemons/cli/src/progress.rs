//! A long command's progress, on standard error.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

/// Where progress cannot be drawn over, a line is added this often.
const LINE_INTERVAL: Duration = Duration::from_secs(10);
const CLEAR_LINE: &str = "\r\x1b[K";

/// The line that shows progress. Progress that nobody can see is no failure, so errors are ignored.
pub struct ProgressLine {
    is_terminal: bool,
    shown: Instant,
}

impl ProgressLine {
    pub fn new() -> Self {
        Self { is_terminal: io::stderr().is_terminal(), shown: Instant::now() }
    }

    pub fn show(&mut self, line: &str) {
        if self.is_terminal {
            write!(io::stderr(), "{CLEAR_LINE}{line}").ok();
        } else if self.shown.elapsed() >= LINE_INTERVAL {
            writeln!(io::stderr(), "{line}").ok();
            self.shown = Instant::now();
        }
    }

    /// Erases the line. Call it before anything else is printed.
    pub fn clear(&self) {
        if self.is_terminal {
            write!(io::stderr(), "{CLEAR_LINE}").ok();
        }
    }
}

impl Drop for ProgressLine {
    fn drop(&mut self) {
        self.clear();
    }
}
