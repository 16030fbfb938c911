//! Records that state another number than the one that they are stored under.

use cpfs_proto::{Hello, Reserve, VolumeSpec};

use super::harness::*;

#[test]
fn the_reaper_removes_the_orphan_and_not_the_file_whose_number_its_record_states() {
    let mut shard = Shard::new();
    let live = shard.file_of("live", 1);
    let orphan = shard.file_of("orphan", 1);
    shard.call(A, unlink(shard.root, "orphan"));
    shard.damage_inode(orphan, |record| record.number = live.0);
    shard.forget(A, orphan);
    shard.pass(TICK);
    let [Job::Remove { inodes, .. }] = &shard.jobs[..] else { panic!("no removal is under way") };
    assert_eq!(inodes[..], [orphan.0]);
}

#[test]
fn a_waiter_stays_in_the_queue_of_the_file_that_it_asked_for() {
    let mut shard = Shard::new();
    let other = shard.file("other");
    let file = shard.file("file");
    shard.hold(B, file);
    shard.call(A, begin_write(file));
    shard.damage_inode(file, |record| record.number = other.0);
    let read = shard.ask(B, begin_read(file));
    shard.pass(TICK);
    assert_eq!(shard.progress(read), Waiting);
}

#[test]
fn a_writer_is_asked_again_about_the_file_that_the_stat_named() {
    let mut shard = Shard::new();
    let other = shard.file("other");
    let file = shard.file("file");
    shard.hold(B, file);
    shard.call(A, begin_write(file));
    shard.damage_inode(file, |record| record.number = other.0);
    shard.ask(B, stat(file));
    shard.attach(A, Hello::default());
    let asked_about: Vec<_> = shard.client(A).queries.iter().map(|query| query.inode).collect();
    assert_eq!(asked_about, [file.0; 2]);
}

#[test]
fn reservations_count_against_the_volume_that_their_sessions_have_mounted() {
    let mut shard = Shard::new();
    shard.apply(Kind::ResizeVolume(VolumeSpec {
        name: VOLUME.into(),
        quota_bytes: 8192,
        ..VolumeSpec::default()
    }));
    let reserve = |bytes| Operation::Reserve(Reserve { needed_bytes: bytes, wanted_bytes: bytes });
    shard.call(A, reserve(8192));
    shard.damage_volume(|record| record.id += 1);
    assert_eq!(shard.attempt(B, reserve(1)), Failed(Errno::DQUOT));
}
