//! A thread's files in /proc.

use std::fs;

/// Reads one of a thread's files. The text is empty if the thread cannot be seen.
pub fn read_proc(thread: u32, name: &str) -> String {
    String::from_utf8_lossy(&fs::read(format!("/proc/{thread}/{name}")).unwrap_or_default()).into_owned()
}

/// A thread's `status` file.
pub struct Status(String);

impl Status {
    /// Returns `None` if the thread cannot be seen.
    pub fn of(thread: u32) -> Option<Self> {
        let text = read_proc(thread, "status");
        if text.is_empty() { None } else { Some(Self(text)) }
    }

    pub fn field(&self, name: &str) -> &str {
        self.0.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap_or_default().trim()
    }

    /// A field that is a set of bits, in hex.
    pub fn mask(&self, name: &str) -> u64 {
        u64::from_str_radix(self.field(name), 16).unwrap_or(0)
    }
}
