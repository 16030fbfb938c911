//! Deleting, cutting, flipping and rolling back one file of a disk.

use std::collections::BTreeSet;

use cpfs_disk::{Disk, DiskFile, MemoryDisk, Reserve};

use crate::chance::{among, below, one_in, one_of};

/// What is done to a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Harm {
    Delete,
    Cut,
    Flip,
    RollBack,
}

pub const HARMS: [Harm; 4] = [Harm::Delete, Harm::Cut, Harm::Flip, Harm::RollBack];

/// The name of every file on a disk.
pub fn names(disk: &MemoryDisk) -> BTreeSet<String> {
    let mut names = BTreeSet::new();
    for entry in disk.list("").expect("a listing") {
        let within = disk.list(&entry).expect("a listing");
        if within.is_empty() {
            names.insert(entry);
        } else {
            names.extend(within.iter().map(|name| format!("{entry}/{name}")));
        }
    }
    names
}

/// Chooses a kind of file, and then one of that kind, so that a server's few vital files are not lost in the crowd.
pub fn choose(names: &BTreeSet<String>) -> String {
    let kinds = BTreeSet::from_iter(names.iter().map(|name| kind_of(name)));
    let mut kind = one_of(&Vec::from_iter(kinds.iter().copied()));
    // Logs and stores have the most ways to be wrong.
    let vital = Vec::from_iter(kinds.into_iter().filter(|kind| ["log", "redb"].contains(kind)));
    if !vital.is_empty() && one_in(2) {
        kind = one_of(&vital);
    }
    one_of(&Vec::from_iter(names.iter().filter(|name| kind_of(name) == kind))).clone()
}

fn kind_of(name: &str) -> &str {
    if name.starts_with(Reserve::FOLDER) { Reserve::FOLDER } else { name.rsplit('.').next().unwrap_or(name) }
}

/// Harms a file durably. Returns whether that has surely lost or changed a byte that was not zero.
pub fn harm(disk: &MemoryDisk, name: &str, harm: Harm, earlier: &MemoryDisk) -> bool {
    let used = used_offsets(disk, name);
    let old = earlier.open(name).expect("a sound disk");
    let has_lost = match (harm, old) {
        (Harm::Delete, _) | (Harm::RollBack, None) => {
            disk.remove(name).expect("a removal");
            !used.is_empty()
        }
        (Harm::RollBack, Some(old)) => {
            // A copy goes over the file, or takes its name.
            if one_in(2) {
                disk.remove(name).expect("a removal");
            }
            overwrite(&*disk.create(name).expect("a file"), &*old);
            false
        }
        (Harm::Cut, _) => {
            let offset = choose_offset(&used);
            let length = one_of(&[offset, offset / 4096 * 4096]);
            let file = disk.create(name).expect("a file");
            file.set_length(length).and_then(|()| file.sync()).expect("a cut");
            !used.is_empty()
        }
        (Harm::Flip, _) => {
            let offset = choose_offset(&used);
            let file = disk.create(name).expect("a file");
            if let [byte] = file.read(offset, 1).expect("a read")[..] {
                file.write(offset, &[byte ^ 1 << below(8)]).and_then(|()| file.sync()).expect("a flip");
            }
            !used.is_empty()
        }
    };
    disk.sync_folder(name.split_once('/').map_or("", |(folder, _)| folder)).expect("a sync");
    has_lost
}

/// Each part of a file that is not a hole, with its offset.
fn extents(file: &dyn DiskFile) -> Vec<(u64, Vec<u8>)> {
    let mut extents = Vec::new();
    let mut end = 0;
    while let Some(start) = file.next_data(end).expect("a seek") {
        end = file.next_hole(start).expect("a seek");
        extents.push((start, file.read(start, (end - start) as usize).expect("a read")));
    }
    extents
}

/// The offsets of a file's bytes that are not zero.
fn used_offsets(disk: &MemoryDisk, name: &str) -> Vec<u64> {
    let Some(file) = disk.open(name).expect("a sound disk") else { return Vec::new() };
    let bytes = extents(&*file).into_iter().flat_map(|(start, bytes)| (start..).zip(bytes));
    bytes.filter(|(_, byte)| *byte != 0).map(|(offset, _)| offset).collect()
}

/// Headers and tails matter most.
fn choose_offset(used: &[u64]) -> u64 {
    if used.is_empty() {
        return 0;
    }
    let count = used.len() as u64;
    let edge = count.min(40);
    used[among(one_of(&[0..edge, count - edge..count, 0..count, 0..count])) as usize]
}

fn overwrite(file: &dyn DiskFile, old: &dyn DiskFile) {
    file.set_length(0).expect("a cut");
    for (start, bytes) in extents(old) {
        file.write(start, &bytes).expect("a write");
    }
    file.set_length(old.length().expect("a length")).and_then(|()| file.sync()).expect("a sync");
}
