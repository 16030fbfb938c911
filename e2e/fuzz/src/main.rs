//! The libFuzzer program. `CPFS_FUZZ_TARGET` names its target, and `CPFS_FUZZ_CORPUS` is given the examples.
#![no_main]

use std::sync::LazyLock;
use std::{env, fs};

use cpfs_fuzz::{TARGETS, Target};

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let name = env::var("CPFS_FUZZ_TARGET").expect("CPFS_FUZZ_TARGET");
    TARGETS.into_iter().find(|target| target.name == name).expect("a known target")
});

fn write_examples() {
    let corpus = env::var("CPFS_FUZZ_CORPUS").expect("CPFS_FUZZ_CORPUS");
    for (index, example) in (TARGET.examples)().into_iter().enumerate() {
        fs::write(format!("{corpus}/example-{index}"), example).expect("a writable corpus");
    }
}

libfuzzer_sys::fuzz_target!(init: write_examples(), |bytes: &[u8]| {
    (TARGET.run)(bytes);
});
