//! `SEEK_DATA` and `SEEK_HOLE`, and the programs that trust them.

use std::collections::BTreeSet;
use std::ffi::c_void;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;

use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};
use rustix::io::Errno;
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use super::open;
use crate::harness::{Cluster, assert_holds, succeed};
use crate::placement::set;

const STRIPE: u64 = 128 << 10;
const MIB: u64 = 1 << 20;

/// The shape of a sparse file.
struct Shape {
    name: &'static str,
    size: u64,
    /// The ranges that hold data, in order.
    data: Vec<Range<u64>>,
    /// Whether the whole file is written first, and the holes are then punched.
    is_punched: bool,
}

fn shapes() -> [Shape; 3] {
    // The step makes the pieces fall on every server, and in every part of a stripe.
    let starts = (0..16).map(|index| 16 * MIB + index * (31 * MIB + 168_000));
    let pieces = starts.map(|start| start..start + 4096).collect();
    let stripes = [0..9, 10..11, 12..30, 31..38, 39..41];
    let runs = stripes.map(|run| run.start * STRIPE..run.end * STRIPE).to_vec();
    let remains = vec![STRIPE..STRIPE + 1000, 3 * STRIPE - 1000..5 * STRIPE, 6 * STRIPE..7 * STRIPE + 5];
    [
        Shape { name: "scattered", size: 512 * MIB, data: pieces, is_punched: false },
        Shape { name: "runs", size: 41 * STRIPE, data: runs, is_punched: false },
        Shape { name: "punched", size: 20 * STRIPE, data: remains, is_punched: true },
    ]
}

impl Shape {
    /// Returns the file, still open and not synced.
    fn write(&self, folder: &Path) -> File {
        let file = open(&folder.join(self.name));
        file.set_len(self.size).unwrap();
        let fill = |range: &Range<u64>| {
            file.write_all_at(&vec![1; (range.end - range.start) as usize], range.start).unwrap();
        };
        if self.is_punched {
            fill(&(0..self.size));
            file.sync_all().unwrap();
            let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            let mut start = 0;
            for range in &self.data {
                fallocate(&file, punch, start, range.start - start).unwrap();
                start = range.end;
            }
            fallocate(&file, punch, start, self.size - start).unwrap();
        } else {
            for range in &self.data {
                fill(range);
            }
        }
        file
    }

    /// Insists that seeking finds all the data, and finds none in a stripe that has none.
    #[track_caller]
    fn assert_found(&self, file: &File, case: &str) {
        let found = find_data(file);
        for range in &self.data {
            let is_found = found.iter().any(|extent| extent.start <= range.start && range.end <= extent.end);
            assert!(is_found, "{} {case}: {range:?} is not in {found:?}", self.name);
        }
        let expected = stripes_of(&self.data);
        assert!(stripes_of(&found) == expected, "{} {case}: found {found:?} for {:?}", self.name, self.data);
    }
}

fn find_data(file: &File) -> Vec<Range<u64>> {
    let mut found = Vec::new();
    let mut end = 0;
    loop {
        let start = match seek(file, SeekFrom::Data(end)) {
            Err(Errno::NXIO) => return found,
            start => start.unwrap(),
        };
        end = seek(file, SeekFrom::Hole(start)).unwrap();
        assert!(start < end, "there is both data and a hole at {start}");
        found.push(start..end);
    }
}

/// The numbers of the stripes that the ranges touch.
fn stripes_of(ranges: &[Range<u64>]) -> BTreeSet<u64> {
    ranges.iter().flat_map(|range| range.start / STRIPE..range.end.div_ceil(STRIPE)).collect()
}

#[test]
fn seeking_finds_holes_to_within_a_stripe() {
    let cluster = Cluster::start(&["--groups", "2"]);
    let other = cluster.mount(&[]);
    let folders = ["one-group", "two-groups"];
    for folder in folders {
        fs::create_dir(cluster.root.join(folder)).unwrap();
    }
    set(&cluster.root.join("two-groups"), "user.CPFS.ndsg", "2").unwrap();
    let check = |shape: &Shape, mount: &Path, folder: &str, case: &str| {
        let file = File::open(mount.join(folder).join(shape.name)).unwrap();
        shape.assert_found(&file, &format!("on {folder}, {case}"));
    };

    for folder in folders {
        for shape in shapes() {
            let writer = shape.write(&cluster.root.join(folder));
            shape.assert_found(&writer, &format!("on {folder}, for its writer"));
            check(&shape, &other, folder, "while another mount has it open");
            drop(writer);
            check(&shape, &cluster.root, folder, "once it is closed");
        }
    }

    for group in 0..2 {
        cluster.kill(&format!("data-{group}-2"));
    }
    let fresh = cluster.mount(&[]);
    for folder in folders {
        for shape in shapes() {
            check(&shape, &fresh, folder, "with a server down");
        }
    }
}

/// A shared mapping of a whole file. It keeps no descriptor, whose closing would write its pages back.
struct Mapping {
    start: *mut c_void,
    length: usize,
}

#[allow(unsafe_code)]
impl Mapping {
    fn of_new_file(path: &Path, length: usize) -> Self {
        let file = open(path);
        file.set_len(length as u64).unwrap();
        let protection = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel chooses an address that nothing uses.
        let start = unsafe { mmap(std::ptr::null_mut(), length, protection, MapFlags::SHARED, file, 0) };
        Self { start: start.unwrap(), length }
    }

    fn store(&self, offset: usize, byte: u8) {
        assert!(offset < self.length);
        // SAFETY: the offset is in the mapping, and nothing truncates the file.
        unsafe { self.start.cast::<u8>().add(offset).write_volatile(byte) }
    }
}

impl Drop for Mapping {
    #[allow(unsafe_code)]
    fn drop(&mut self) {
        // SAFETY: nothing else has the mapping's address.
        unsafe { munmap(self.start, self.length).unwrap() }
    }
}

#[test]
fn a_sparse_copy_has_the_bytes_that_are_only_in_a_mapping() {
    let cluster = Cluster::start(&[]);
    let mut expected = vec![0; 8 << 20];
    let offset = 4 << 20;
    expected[offset] = 7;
    for (name, script) in [("cp", r#"cp cp "$0""#), ("tar", r#"tar -Scf - tar | tar -C "$0" -xf -"#)] {
        let mapping = Mapping::of_new_file(&cluster.root.join(name), expected.len());
        mapping.store(offset, expected[offset]);
        succeed(Command::new("sh").args(["-c", script]).arg(&*cluster.scratch).current_dir(&cluster.root));
        assert_holds(&cluster.scratch.join(name), &expected);
    }
}
