//! The store's rows, and what damage to its file does.

use std::collections::BTreeMap;

use cpfs_disk::MemoryDisk;
use cpfs_layout::InodeNumber;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

#[test]
fn scans_agree_with_a_map_across_flushes_and_roll_backs() {
    let store = Store::open(Arc::new(MemoryDisk::default()), 0).unwrap();
    let mut model = BTreeMap::new();
    let mut random = StdRng::seed_from_u64(1);
    for step in 1..=2000 {
        let mut rows = store.rows.write();
        let number = random.random_range(0..60);
        let kept = random.random_bool(0.8);
        let value = if random.random_bool(0.6) { Some(step) } else { None };
        match value {
            Some(value) => rows.put(keys::orphan(InodeNumber(number)), &value),
            None => rows.remove(keys::orphan(InodeNumber(number))),
        }
        if kept {
            rows.keep();
            model.insert(number, value);
        } else {
            rows.roll_back();
        }
        let found: Vec<_> = rows
            .scan(keys::orphans(number / 2), 9)
            .unwrap()
            .iter()
            .map(|(key, value)| (key.inode().0, *value))
            .collect();
        let expected: Vec<_> =
            model.range(number / 2..).filter_map(|(key, value)| Some((*key, (*value)?))).take(9).collect();
        assert_eq!(found, expected, "step {step}");
        drop(rows);
        if step % 100 == 0 {
            store.flush().unwrap();
        }
    }
}

/// Gives every one of so many rows the same value, and flushes them.
fn fill(store: &Store, count: u64, value: &Bytes) {
    for version in 1..=count {
        store.rows.write().put(keys::change(InodeNumber(1), version), value);
    }
    store.flush().unwrap();
}

fn values(store: &Store) -> io::Result<Vec<Bytes>> {
    let rows = store.rows.read().scan(keys::changes_after(InodeNumber(1), 0), usize::MAX)?;
    Ok(rows.into_iter().map(|(_, value)| value).collect())
}

fn content(disk: &MemoryDisk) -> Vec<u8> {
    let file = disk.create(FILE).unwrap();
    file.read(0, file.length().unwrap() as usize).unwrap()
}

fn flip(disk: &MemoryDisk, offset: u64, bit: u8) {
    let file = disk.create(FILE).unwrap();
    file.write(offset, &[file.read(offset, 1).unwrap()[0] ^ 1 << bit]).unwrap();
}

/// A store whose rows are more than its cache holds, and the value that they all have.
fn large_store(disk: &Arc<MemoryDisk>, byte: u8) -> (Store, Bytes) {
    let store = Store::open(disk.clone(), 0).unwrap();
    let value = Bytes::from(vec![byte; 60_000]);
    fill(&store, 400, &value);
    (store, value)
}

#[test]
fn a_file_that_is_flipped_or_cut_while_closed_is_refused_or_has_the_rows_of_a_commit() {
    let disk = Arc::new(MemoryDisk::default());
    let store = Store::open(disk.clone(), 0).unwrap();
    let commits = [vec![Bytes::from(vec![1; 100]); 200], vec![Bytes::from(vec![2; 100]); 200]];
    for commit in &commits {
        fill(&store, 200, &commit[0]);
    }
    let crashed = disk.after_crash();
    drop(store);
    let mut random = StdRng::seed_from_u64(1);
    let mut refusals = 0;
    for disk in [&crashed, &*disk] {
        let bytes = content(disk);
        let used: Vec<_> = (0..bytes.len()).filter(|offset| bytes[*offset] != 0).collect();
        let header = (0..64).flat_map(|offset| (0..8).map(move |bit| (offset, bit)));
        let others: Vec<_> =
            (0..400).map(|_| (used[random.random_range(0..used.len())], random.random_range(0..8))).collect();
        let flips = header.chain((64..320).map(|offset| (offset, 0))).chain(others);
        let cuts = (1..bytes.len()).step_by(4095).chain((4096..bytes.len()).step_by(4096));
        for (offset, bit) in flips.map(|(offset, bit)| (offset, Some(bit))).chain(cuts.map(|end| (end, None)))
        {
            let disk = Arc::new(disk.after_crash());
            match bit {
                Some(bit) => flip(&disk, offset as u64, bit),
                None => disk.create(FILE).unwrap().set_length(offset as u64).unwrap(),
            }
            match Store::open(disk, 0) {
                // One bit of the header chooses the commit. The log tells whether an earlier one will do.
                Ok(store) => assert!(commits.contains(&values(&store).unwrap()), "{offset}, {bit:?}"),
                Err(error) => {
                    assert!(matches!(Trouble::from(error), Trouble::Damaged(_)), "{offset}, {bit:?}");
                    refusals += 1;
                }
            }
        }
    }
    assert!(refusals > 500, "{refusals}");
}

#[test]
fn pages_that_go_back_to_older_content_while_it_is_open_are_not_read() {
    let disk = Arc::new(MemoryDisk::default());
    let (store, _) = large_store(&disk, 1);
    let old = content(&disk);
    for byte in 2..5 {
        fill(&store, 400, &Bytes::from(vec![byte; 60_000]));
    }
    disk.create(FILE).unwrap().write(4096, &old[4096..]).unwrap();
    disk.create(FILE).unwrap().clear(old.len() as u64..u64::MAX).unwrap();
    assert!(values(&store).is_err());
    assert!(matches!(store.alarm().check(), Err(Trouble::Damaged(_))));
}

#[test]
fn a_flipped_bit_that_nobody_reads_is_found() {
    let disk = Arc::new(MemoryDisk::default());
    let store = Store::open(disk.clone(), 0).unwrap();
    fill(&store, 1, &Bytes::from_static(b"needle"));
    store.verify_some(1 << 20).unwrap();
    flip(&disk, content(&disk).windows(6).position(|bytes| bytes == b"needle").unwrap() as u64, 0);
    assert!(matches!(store.verify_some(1 << 20), Err(Trouble::Damaged(_))));
}

#[test]
fn a_file_that_is_removed_while_it_is_open_is_written_again() {
    let disk = Arc::new(MemoryDisk::default());
    let store = Store::open(disk.clone(), 0).unwrap();
    fill(&store, 2, &Bytes::from_static(b"old"));
    disk.remove(FILE).unwrap();
    store.verify_some(1 << 20).unwrap();
    fill(&store, 1, &Bytes::from_static(b"new"));
    let reopened = Store::open(Arc::new(disk.after_crash()), 0).unwrap();
    assert_eq!(values(&reopened).unwrap(), ["new", "old"]);
}

#[test]
fn a_file_that_is_removed_from_a_full_disk_stays_open_until_there_is_room() {
    let disk = Arc::new(MemoryDisk::default());
    let (store, value) = large_store(&disk, 1);
    disk.remove(FILE).unwrap();
    disk.leave_free(1 << 20, 9);
    store.verify_some(1 << 20).unwrap();
    assert!(store.is_nameless() && disk.list("").unwrap().is_empty());
    disk.heal();
    store.verify_some(1 << 20).unwrap();
    assert!(!store.is_nameless());
    assert_eq!(values(&Store::open(Arc::new(disk.after_crash()), 0).unwrap()).unwrap(), vec![value; 400]);
}

#[test]
fn a_read_that_would_wait_is_given_up_and_the_store_goes_on() {
    let disk = Arc::new(MemoryDisk::default());
    let (store, value) = large_store(&disk, 1);
    disk.set_hung(true);
    assert!(without_waiting(|| values(&store)).is_none());
    disk.heal();
    fill(&store, 1, &value);
    assert_eq!(values(&store).unwrap(), vec![value; 400]);
}

#[test]
fn removed_rows_become_reusable_and_a_snapshot_is_installed_without_a_copy() {
    let disk = Arc::new(MemoryDisk::default());
    let (source, _) = large_store(&Arc::default(), 1);
    let store = Store::open(disk.clone(), 0).unwrap();
    let mut received = store.receive_first(&[]).unwrap();
    let mut page = source.rows.read().page_after(None).unwrap();
    while let Some(last) = page.last() {
        received = store.receive_more(&page).unwrap();
        page = source.rows.read().page_after(Some(&last.key)).unwrap();
    }
    disk.leave_free(1 << 20, 0);
    store.install(&RaftProgress::default(), &received).unwrap();
    drop(received);
    assert_eq!(values(&store).unwrap(), values(&source).unwrap());

    assert!(store.reusable_bytes().unwrap() < 4 << 20);
    disk.heal();
    store.rows.write().remove_range(keys::changes_after(InodeNumber(1), 0)).unwrap();
    store.flush().unwrap();
    store.flush().unwrap();
    assert!(store.reusable_bytes().unwrap() > 20 << 20);
}

#[test]
fn free_pages_are_given_back_to_the_disk_at_a_start() {
    let disk = Arc::new(MemoryDisk::default());
    let (store, value) = large_store(&disk, 1);
    for version in (1..=400).filter(|version| version % 100 != 0) {
        store.rows.write().remove(keys::change(InodeNumber(1), version));
    }
    store.flush().unwrap();
    let disk = Arc::new(disk.after_crash());
    let store = Store::open(disk.clone(), 0).unwrap();
    store.release_free_pages().unwrap();
    assert!(disk.create(FILE).unwrap().allocated_bytes().unwrap() < 1 << 20);
    store.flush().unwrap();
    store.verify_some(1 << 20).unwrap();
    let reopened = Store::open(Arc::new(disk.after_crash()), 0).unwrap();
    assert!(values(&reopened).unwrap() == vec![value; 4]);
}
