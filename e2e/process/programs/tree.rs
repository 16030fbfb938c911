//! A tree of files to feed to programs.

use std::fs;
use std::path::{Path, PathBuf};

use crate::harness::noise;

/// Empty, within a block, within a segment, past a segment, and past a stripe.
const LENGTHS: [usize; 8] = [0, 1, 700, 3000, 4097, 9000, 40_000, 140_000];

pub fn file_name(number: usize) -> PathBuf {
    format!("branch-{}/twig-{}/leaf-{number}", number % 5, number / 40).into()
}

/// Writes the files that have these numbers. Each edition gives a file other bytes and another length.
pub fn write_files(root: &Path, numbers: impl IntoIterator<Item = usize>, edition: usize) {
    for number in numbers {
        let path = root.join(file_name(number));
        let length = LENGTHS[(number + edition) % LENGTHS.len()];
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, noise((edition << 32 | number) as u64, length)).unwrap();
    }
}
