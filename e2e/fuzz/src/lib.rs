//! Each target takes any bytes, and panics only if CPFS does or if what it decoded does not hold together.
//! `e2e/fuzz/run` drives them with libFuzzer, and `tests/seeded.rs` with seeded mutations.

mod data_server;
mod records;

/// One thing to fuzz.
pub struct Target {
    pub name: &'static str,
    /// Returns whether the bytes were accepted.
    pub run: fn(&[u8]) -> bool,
    /// Inputs that are accepted, to start from.
    pub examples: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: [Target; 4] = [
    Target { name: "frames", run: data_server::frames, examples: data_server::frame_examples },
    Target { name: "journal", run: data_server::journal, examples: data_server::journal_examples },
    Target { name: "layout", run: records::layout, examples: records::layout_examples },
    Target { name: "placement", run: records::placement, examples: records::placement_examples },
];
