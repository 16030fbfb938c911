//! The bytes on the servers' disks.
//!
//! The formulas are written out again here, so that a mistake in `cpfs-layout` cannot agree with itself.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::fs::{XattrFlags, setxattr};

use crate::harness::{Cluster, cpfs, full_inode_number, json, noise, wait_until, write_durably};

const SEGMENT: usize = 32 << 10;
const STRIPE: usize = 4 * SEGMENT;

/// What each server's `.d` and `.c` file should hold, for a file with these bytes.
fn expected_files(cluster: &Cluster, path: &Path, bytes: &[u8]) -> BTreeMap<PathBuf, Vec<u8>> {
    let inode = full_inode_number(path);
    let groups = json(cpfs(&["layout"]).arg(path))["copies"][0].as_array().unwrap().clone();
    let local = |group: usize, server: usize, suffix: char| {
        let role = (server + (inode % 5) as usize) % 5;
        let name = format!("{inode:016x}");
        cluster.dir.join(format!("data-{}-{role}/{}/{name}.{suffix}", groups[group], &name[..3]))
    };
    let mut files = BTreeMap::new();
    for group in 0..groups.len() {
        files.extend(
            (0..5).flat_map(|server| ['d', 'c'].map(|suffix| (local(group, server, suffix), vec![]))),
        );
    }
    for (number, segment) in bytes.chunks(SEGMENT).enumerate() {
        let group = number / 4 % groups.len();
        let stripe = number / 4 / groups.len();
        let within_group = stripe * 4 + number % 4;
        let data = (local(group, within_group, 'd'), within_group / 5 * SEGMENT);
        let parity = (local(group, stripe * 4 + 4, 'c'), stripe / 5 * SEGMENT);
        for (name, offset) in [data, parity] {
            let file: &mut Vec<u8> = files.get_mut(&name).unwrap();
            file.resize(file.len().max(offset + segment.len()), 0);
            for (stored, byte) in file[offset..].iter_mut().zip(segment) {
                *stored ^= byte;
            }
        }
    }
    files
}

/// Zeros at the end of a local file may be stored or left out.
fn significant(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)]
}

/// Waits, because a change to parity may be safe in a journal before it is in its file.
#[track_caller]
fn assert_striped(cluster: &Cluster, path: &Path, bytes: &[u8]) {
    for (local, expected) in expected_files(cluster, path, bytes) {
        wait_until(&format!("{local:?} to hold its segments"), || {
            significant(&fs::read(&local).unwrap_or_default()) == significant(&expected)
        });
    }
}

#[test]
fn segments_and_parity_lie_where_the_formulas_put_them() {
    let cluster = Cluster::start(&["--groups", "2"]);
    for (seed, span) in ["1", "2"].into_iter().enumerate() {
        setxattr(&cluster.root, "user.CPFS.ndsg", span.as_bytes(), XattrFlags::empty()).unwrap();
        let path = cluster.root.join(span);
        let bytes = noise(seed as u64, 12 * STRIPE + SEGMENT + 100);
        write_durably(&path, &bytes);
        assert_striped(&cluster, &path, &bytes);
    }
}

#[test]
fn parity_follows_an_overwrite_a_cut_and_a_write_past_a_hole() {
    let cluster = Cluster::start(&[]);
    let path = cluster.root.join("file");
    let mut bytes = noise(1, 7 * STRIPE);
    write_durably(&path, &bytes);
    let file = File::options().write(true).open(&path).unwrap();
    let patch = |bytes: &mut Vec<u8>, offset: usize, length: usize| {
        let patch = noise(offset as u64, length);
        file.write_all_at(&patch, offset as u64).unwrap();
        file.sync_all().unwrap();
        bytes.resize(bytes.len().max(offset + length), 0);
        bytes[offset..offset + length].copy_from_slice(&patch);
    };

    patch(&mut bytes, STRIPE - 1000, SEGMENT + 3000);
    assert_striped(&cluster, &path, &bytes);

    bytes.truncate(2 * STRIPE + SEGMENT + 77);
    file.set_len(bytes.len() as u64).unwrap();
    assert_striped(&cluster, &path, &bytes);

    patch(&mut bytes, 9 * STRIPE + 5, 2 * SEGMENT);
    assert_striped(&cluster, &path, &bytes);
}
