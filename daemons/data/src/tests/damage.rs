//! A store whose files are deleted, cut, flipped or rolled back gives the right block or none.

use std::io::ErrorKind;

use cpfs_disk::DiskFile;
use cpfs_layout::checksum::BLOCK_BYTES;

use super::store::Bench;
use super::*;
use crate::objects::Content;

const SMALL: InodeNumber = InodeNumber(1);
const LARGE: InodeNumber = InodeNumber(2);

fn write_both(bench: &mut Bench) {
    bench.write(SMALL, 0..9);
    bench.write(LARGE, 0..48);
    bench.rest();
}

fn content(file: &dyn DiskFile) -> Vec<u8> {
    file.read(0, file.length().unwrap() as usize).unwrap()
}

/// Harms a file in one of four ways. `earlier` is what the disk was.
fn harm(disk: &MemoryDisk, earlier: &MemoryDisk, name: &str, way: u32) {
    let file = disk.create(name).unwrap();
    match way {
        0 => disk.remove(name).unwrap(),
        1 => file.set_length(file.length().unwrap() / 2).unwrap(),
        2 => {
            let flipped: Vec<_> = content(&*file).into_iter().map(|byte| byte ^ 4).collect();
            file.write(0, &flipped).unwrap();
        }
        _ => {
            file.set_length(0).unwrap();
            file.write(0, &content(&*earlier.create(name).unwrap())).unwrap();
        }
    }
}

/// Checks every block that can be read, and returns how many cannot.
fn count_bad(bench: &mut Bench) -> usize {
    let mut bad = 0;
    for object in [SMALL, LARGE] {
        for (band, block) in (0..).zip(bench.server.blocks(object, 0..48).unwrap()) {
            let fill = bench.model.get(&(object, band)).copied().flatten().unwrap_or(0);
            bad += usize::from(block.is_none());
            assert!(
                block.is_none_or(|block| block == [fill; BLOCK_BYTES]),
                "band {band} of {object} is wrong"
            );
        }
    }
    bad
}

#[test]
fn harm_to_a_file_of_blocks_is_noticed_and_harm_to_one_copy_of_the_index_is_mended() {
    let files =
        [LocalFile::Pack(0), LocalFile::Part(LARGE, Part::Data), LocalFile::Part(LARGE, Part::Parity)];
    for (file, way) in
        files.into_iter().chain([LocalFile::Index(0)]).flat_map(|file| (0..4).map(move |way| (file, way)))
    {
        let mut bench = Bench::new(2, 0);
        write_both(&mut bench);
        let earlier = bench.disk.after_crash();
        write_both(&mut bench);
        harm(&bench.disk, &earlier, &file.name(), way);
        bench.server = Bench::open(&bench.disk, 2).unwrap();
        bench.rest();
        if file == LocalFile::Index(0) {
            bench.disk.remove(&LocalFile::Index(1).name()).unwrap();
            bench.server = Bench::open(&bench.disk, 2).unwrap();
            assert_eq!(count_bad(&mut bench), 0, "{way}");
            continue;
        }
        // A file that is missing or short is found with no read.
        assert!(way >= 2 || bench.server.store().suspects().next().is_some(), "{file:?} {way}");
        assert!(count_bad(&mut bench) > 0, "{file:?} {way}");
        assert!(bench.server.condition().unwrap().problem.contains("damaged"));
    }
}

#[test]
fn a_journal_that_is_older_than_its_index_or_lacks_a_segment_is_not_believed() {
    let mut bench = Bench::new(2, 0);
    write_both(&mut bench);
    let earlier = bench.disk.after_crash();
    write_both(&mut bench);
    write_both(&mut bench);
    for name in bench.disk.list("journal").unwrap() {
        bench.disk.remove(&format!("journal/{name}")).unwrap();
    }
    for name in earlier.list("journal").unwrap() {
        harm(&bench.disk, &earlier, &format!("journal/{name}"), 3);
    }
    let error = Bench::open(&bench.disk, 2).err().unwrap();
    assert!(
        error.kind() == ErrorKind::InvalidData && error.to_string().contains("older than its index"),
        "{error}"
    );

    let mut bench = Bench::new(2, 0);
    write_both(&mut bench);
    bench.write(SMALL, 0..1);
    bench.server.store_mut().after_checkpoint();
    while bench.disk.list("journal").unwrap().len() < 2 {
        for job in bench.server.take_jobs() {
            bench.server.finish_job(job.run()).unwrap();
        }
    }
    bench.disk.remove(&format!("journal/{}", bench.disk.list("journal").unwrap()[0])).unwrap();
    let error = Bench::open(&bench.disk, 2).err().unwrap();
    assert!(
        error.kind() == ErrorKind::InvalidData && error.to_string().contains("lacks a segment"),
        "{error}"
    );
}

#[test]
fn a_journal_that_is_deleted_under_a_running_server_is_written_again() {
    let mut bench = Bench::new(2, 0);
    write_both(&mut bench);
    for name in bench.disk.list("journal").unwrap() {
        bench.disk.remove(&format!("journal/{name}")).unwrap();
    }
    bench.rest();
    bench.lose_power();
    assert_eq!(count_bad(&mut bench), 0);
}

#[test]
fn a_conversion_keeps_damage_as_damage() {
    for sidecar_bytes in [None, Some(0), Some(70)] {
        let mut bench = Bench::new(1, 0);
        write_both(&mut bench);
        for object in [SMALL, LARGE] {
            match sidecar_bytes {
                Some(length) => {
                    bench.disk.create(&LocalFile::Sidecar(object).name()).unwrap().set_length(length).unwrap()
                }
                None => bench.disk.remove(&LocalFile::Part(object, Part::Data).name()).unwrap(),
            }
        }
        bench.server = Bench::open(&bench.disk, 1).unwrap();
        let bad = count_bad(&mut bench);
        bench.server = Bench::open(&bench.disk, 2).unwrap();
        bench.rest();
        assert!(bad > 0 && !bench.server.store().is_converting());
        assert_eq!(count_bad(&mut bench), bad);
    }
}

#[test]
fn parity_that_disagrees_with_sound_data_is_reported_and_kept() {
    let mut group = Group::new(2);
    group.write(0, b"data").unwrap();
    let (_, role, _) = map().parity(0);
    let server = &mut group.servers[role.index()];
    let before = server.blocks(INODE, 0..8).unwrap();
    let operation = Operation::CheckParity(CheckParity { inode: INODE.0, stripe: 0, lease_generation: 1 });
    // The siblings say that the stripe is all holes, as they would if the data server had lost the file.
    let sum = Some(crate::replication::Reconstruction::new(std::slice::from_ref(&(0..8))));
    server
        .request(&Request { ticket: 1, operation, payload: Bytes::new() }, Help { sum, ..Help::default() })
        .unwrap();
    let outputs = server.finish_batch().unwrap();
    assert!(
        matches!(&outputs[..], [Output::Reply { result: Err(refused), .. }] if refused.code() == Refusal::Damaged)
    );
    assert!(server.blocks(INODE, 0..8).unwrap() == before);
}

#[test]
fn a_header_that_cannot_be_read_does_not_stop_a_conversion() {
    let mut bench = Bench::new(1, 0);
    write_both(&mut bench);
    bench.disk.spoil(&LocalFile::Sidecar(SMALL).name(), 0, true);
    bench.server = Bench::open(&bench.disk, 2).unwrap();
    bench.rest();
    assert!(!bench.server.store().is_converting());
    assert_eq!(bench.store(|store| store.state(SMALL)), None);
}

#[test]
fn an_index_that_gives_errors_is_not_taken_for_a_damaged_one() {
    let mut bench = Bench::new(2, 0);
    write_both(&mut bench);
    for copy in [0, 1].map(LocalFile::Index) {
        let length = bench.disk.create(&copy.name()).unwrap().length().unwrap();
        for offset in (0..length).step_by(BLOCK_BYTES) {
            bench.disk.spoil(&copy.name(), offset, true);
        }
    }
    let error = Bench::open(&bench.disk, 2).and_then(|mut server| server.blocks(SMALL, 0..1)).unwrap_err();
    assert!(error.kind() != ErrorKind::InvalidData && error.to_string().contains("index"), "{error}");
}

#[test]
fn a_server_is_checking_until_its_audit_has_ended_with_no_suspect() {
    let mut bench = Bench::new(2, 0);
    write_both(&mut bench);
    for is_sound in [true, false] {
        if !is_sound {
            bench.disk.remove(&LocalFile::Pack(0).name()).unwrap();
        }
        bench.server = Bench::open(&bench.disk, 2).unwrap();
        assert!(bench.server.condition().unwrap().is_checking);
        bench.rest();
        assert_eq!(bench.server.condition().unwrap().is_checking, !is_sound);
    }
}

#[test]
fn a_suspects_poison_is_offered_for_repair_unless_there_is_much_of_it() {
    let mut bench = Bench::new(2, 0);
    bench.server.store_mut().blank(SMALL, 3..5, Content::Poisoned);
    bench.server.store_mut().blank(LARGE, 0..1 << 30, Content::Poisoned);
    let mut bad = |object| bench.server.wait_for(|server| server.inspect(object, 0)).unwrap().unwrap().bad;
    assert_eq!(bad(SMALL).first(), Some(&(3..5)));
    assert!(bad(LARGE).is_empty());
}

#[test]
fn fresh_data_and_parity_that_are_far_apart_are_refused() {
    let mut group = Group::new(2);
    let data_length = SEGMENT_BYTES as u32;
    let write = WriteFresh { stamp: group.stamp(), data_offset: 0, data_length, parity_offset: 1 << 30 };
    let payload = [1; 2 * SEGMENT_BYTES as usize];
    let refusal = group.call(Role::new(0).unwrap(), Operation::WriteFresh(write), &payload).unwrap_err();
    assert_eq!(refusal, Refusal::Invalid);
}
