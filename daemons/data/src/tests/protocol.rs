//! The rules of the protocol, in both formats.

use super::*;
use crate::base::sidecar;

#[test]
fn a_power_cut_keeps_answered_writes_and_leaves_others_whole_or_absent_with_right_parity() {
    for level in LEVELS {
        for seed in 0..12 {
            let mut random = StdRng::seed_from_u64(seed);
            let mut group = Group::new(level);
            let mut expected = noise(&mut random, FILE);
            group.write_fresh_and_sync(&expected);
            for _ in 0..4 {
                let mut writes = Vec::new();
                for segment in (0..STRIPES * 4).filter(|segment| segment % 3 != seed % 3) {
                    let start = random.random_range(0..SEGMENT_BYTES);
                    let length = random.random_range(1..=SEGMENT_BYTES - start) as usize;
                    let offset = segment * SEGMENT_BYTES + start;
                    let bytes = noise(&mut random, length);
                    let (role, patch) = group.patch(offset, length);
                    writes.push((group.submit(role, patch, &bytes), offset as usize, bytes));
                }
                group.run(random.random_range(0..50));
                let answered = std::mem::take(&mut group.replies);
                group = group.lose_power(&mut random);
                let found = group.read_with_parity();
                for (ticket, offset, bytes) in writes {
                    if answered.contains_key(&ticket) || found[offset..].starts_with(&bytes) {
                        expected[offset..][..bytes.len()].copy_from_slice(&bytes);
                    }
                }
                assert!(found == expected, "seed {seed}");
            }
        }
    }
}

#[test]
fn replay_does_not_put_old_blocks_over_fresh_stripes() {
    for level in LEVELS {
        let mut random = StdRng::seed_from_u64(0);
        let mut group = Group::new(level);
        let fresh = noise(&mut random, FILE);
        group.write(5, b"before the truncation").unwrap();
        group.drop_stripes(0, None);
        group.write_fresh_and_sync(&fresh);
        assert!(group.lose_power(&mut random).read_with_parity() == fresh);
    }
}

#[test]
fn dropping_any_run_of_stripes_zeroes_just_those() {
    for level in LEVELS {
        let content = noise(&mut StdRng::seed_from_u64(0), FILE);
        for (first, end) in
            [(0, Some(1)), (1, Some(4)), (0, Some(5)), (4, Some(6)), (2, None), (5, None), (3, Some(3))]
        {
            let mut group = Group::new(level);
            let mut expected = content.clone();
            group.write_fresh_and_sync(&content);
            group.drop_stripes(first, end);
            expected[(first * STRIPE_BYTES) as usize..(end.unwrap_or(STRIPES) * STRIPE_BYTES) as usize]
                .fill(0);
            assert!(group.read_with_parity() == expected, "{first}..{end:?}");
        }
    }
}

#[test]
fn checkpoints_bound_the_journal_and_lose_nothing() {
    for level in LEVELS {
        let mut random = StdRng::seed_from_u64(0);
        let mut group = Group::new(level);
        let mut expected = vec![0; FILE];
        group.write(STRIPE_BYTES, b"only in the first segment of the log").unwrap();
        expected[STRIPE_BYTES as usize..][..36].copy_from_slice(b"only in the first segment of the log");
        for round in 0..=200 {
            expected[..SEGMENT_BYTES as usize].fill(round);
            group.write(0, &expected[..SEGMENT_BYTES as usize]).unwrap();
        }
        let segments = group.disks[group.patch(0, 1).0.index()].list("journal").unwrap();
        assert!(segments.len() == 1 && *segments[0] > *"0000000000000003.log", "{segments:?}");
        assert!(group.lose_power(&mut random).read_with_parity() == expected);
    }
}

#[test]
fn a_rotten_block_is_neither_served_nor_fed_into_parity() {
    for level in LEVELS {
        let mut group = Group::new(level);
        group.write(0, b"data").unwrap();
        group.rot(group.patch(0, 1).0, Part::Data, 2000);
        assert_eq!(group.read(), Err(Refusal::Damaged));
        assert_eq!(group.write(1, b"x"), Err(Refusal::Damaged));
    }
}

#[test]
fn stripes_whose_checksums_cannot_be_read_count_as_data() {
    let mut group = Group::new(1);
    group.write_fresh_and_sync(&noise(&mut StdRng::seed_from_u64(0), FILE));
    group.drop_stripes(1, Some(3));
    let role = group.patch(0, 1).0;
    let has_data = |group: &mut Group| {
        let request = MapStripes { inode: INODE.0, first_stripe: 0, lease_generation: group.generation };
        group.call(role, Operation::MapStripes(request), &[]).unwrap().0.has_data
    };
    assert_eq!(has_data(&mut group)[..3], [true, false, false]);
    let (part, blocks) = cpfs_layout::stripe::Rotation::of(INODE).blocks(role, &bands::of_stripes(1..2));
    let checksum = sidecar::sum_offset(part, blocks.start);
    group.disks[role.index()].spoil(&LocalFile::Sidecar(INODE).name(), checksum, true);
    assert_eq!(has_data(&mut group)[..3], [true, true, false]);
}

#[test]
fn rotten_parity_is_not_given_a_right_checksum() {
    for level in LEVELS {
        let mut group = Group::new(level);
        let (_, role, _) = map().parity(0);
        group.write(0, b"data").unwrap();
        group.rot(role, Part::Parity, 2000);
        group.write(0, b"more").unwrap();
        let request = ReadSums { inode: INODE.0, first_stripe: 0, stripes: 2, lease_generation: u64::MAX };
        assert_eq!(group.call(role, Operation::ReadSums(request), &[]).unwrap().0.sums.unwrap().damaged, [0]);
    }
}

#[test]
fn a_fence_outlasts_a_power_cut() {
    for level in LEVELS {
        let mut group = Group::new(level);
        group.call_all(Operation::Fence(Fence { inode: INODE.0, lease_generation: 2, ..Fence::default() }));
        group = group.lose_power(&mut StdRng::seed_from_u64(0));
        assert_eq!(group.write(0, b"stale"), Err(Refusal::Fenced));
        group.generation = 2;
        assert_eq!(group.write(0, b"current"), Ok(()));
    }
}

#[test]
fn a_sync_of_fresh_stripes_is_answered_only_once_a_sibling_has_witnessed_it() {
    let mut group = Group::new(2);
    let sync = Operation::Sync(SyncFiles { inodes: vec![INODE.0], has_fresh: true });
    let ticket = group.submit(Role::new(0).unwrap(), sync, &[]);
    group.run(1);
    assert!(!group.replies.contains_key(&ticket));
    group.run(usize::MAX);
    assert!(group.replies[&ticket].is_ok());
}

#[test]
fn a_removal_waits_for_a_witness_unless_its_group_is_full() {
    let role = Role::new(0).unwrap();
    let copies = vec![cpfs_proto::DiscardedCopy { inode: INODE.0, lease_generation: 9 }];
    let discard = Operation::Discard(cpfs_proto::Discard { copies });
    for removal in [Operation::Remove(RemoveFiles { inodes: vec![INODE.0] }), discard] {
        for is_delivered in [true, false] {
            let mut group = Group::new(2);
            group.write(0, b"data").unwrap();
            let ticket = group.submit(role, removal.clone(), &[]);
            group.run(1);
            assert!(!group.replies.contains_key(&ticket));
            if !is_delivered {
                group.queue = [(role, Event::GroupFull(true))].into();
            }
            group.run(usize::MAX);
            assert!(group.replies[&ticket].is_ok());
        }
    }
}

#[test]
fn a_full_group_takes_overwrites_but_no_growth() {
    for level in LEVELS {
        let mut group = Group::new(level);
        group.write(0, b"data").unwrap();
        group.queue.extend(Role::all().map(|role| (role, Event::GroupFull(true))));
        assert_eq!(group.write(0, b"over"), Ok(()));
        assert_eq!(group.write(8192, b"grow"), Err(Refusal::NoSpace));
    }
}

#[test]
fn requests_with_wild_numbers_are_refused() {
    for level in LEVELS {
        let mut group = Group::new(level);
        let role = Role::new(0).unwrap();
        let inode = INODE.0;
        let stamp = group.stamp();
        let patch = |offset, length| {
            Operation::Patch(Patch {
                stamp,
                pieces: vec![PatchPiece { offset, length }],
                zero: true,
                for_absentee: false,
            })
        };
        let gap = Delta { sequence: 9, stamp, pieces: vec![], ..Delta::default() };
        for operation in [
            Operation::Read(Read { inode, offset: u64::MAX, length: 1, lease_generation: u64::MAX }),
            Operation::Read(Read { inode, offset: 0, length: u32::MAX, lease_generation: u64::MAX }),
            Operation::Read(Read { inode, offset: 0, length: 0, lease_generation: u64::MAX }),
            Operation::ReadSums(ReadSums {
                inode,
                first_stripe: u64::MAX,
                stripes: 1,
                lease_generation: u64::MAX,
            }),
            Operation::WriteFresh(WriteFresh { stamp, data_length: 1, ..WriteFresh::default() }),
            Operation::Deltas(Deltas { source_role: 5, ..Deltas::default() }),
            Operation::Deltas(Deltas { source_role: 1, deltas: vec![gap], ..Deltas::default() }),
            Operation::Peek(Peek {
                inode,
                runs: vec![BandRun { first: u64::MAX, count: 9 }],
                caller_role: 1,
            }),
            Operation::Reconstruct(Reconstruct {
                inode,
                role: 1,
                runs: vec![BandRun::default()],
                ..Default::default()
            }),
            Operation::CheckParity(CheckParity { inode, stripe: u64::MAX, lease_generation: 1 }),
            Operation::Forfeit(Forfeit {
                files: vec![ForfeitedFile { bytes: u64::MAX, ..Default::default() }],
            }),
            patch(u64::MAX, 1),
            patch(17 << 40, 1),
            patch(SEGMENT_BYTES - 1, 2),
            patch(0, 0),
        ] {
            assert_eq!(
                group.call(role, operation.clone(), &[]).err(),
                Some(Refusal::Invalid),
                "{operation:?}"
            );
        }
    }
}

#[test]
fn a_rotten_block_does_not_stop_a_truncation_and_stays_unreadable_until_all_of_it_is_written() {
    for level in LEVELS {
        let mut group = Group::new(level);
        group.write(0, &[1; 8192]).unwrap();
        let role = group.patch(0, 1).0;
        group.rot(role, Part::Data, 5000);
        let pieces = vec![PatchPiece { offset: 10, length: 6000 }];
        group
            .call(
                role,
                Operation::Patch(Patch { stamp: group.stamp(), pieces, zero: true, for_absentee: false }),
                &[],
            )
            .unwrap();
        let read =
            |offset| Operation::Read(Read { inode: INODE.0, offset, length: 2, lease_generation: u64::MAX });
        assert_eq!(group.call(role, read(9), &[]).unwrap().1, [1, 0][..]);
        assert_eq!(group.call(role, read(5000), &[]).err(), Some(Refusal::Damaged));
        group.write(4096, &[7; 4096]).unwrap();
        assert_eq!(group.call(role, read(5000), &[]).unwrap().1, [7, 7][..]);
    }
}

#[test]
fn a_reader_that_a_truncation_has_overtaken_is_sent_back() {
    for level in LEVELS {
        let mut group = Group::new(level);
        group.write(0, b"data").unwrap();
        group.drop_stripes(0, None);
        let read = Read { inode: INODE.0, offset: 0, length: 4, lease_generation: 1 };
        assert_eq!(group.call(group.patch(0, 1).0, Operation::Read(read), &[]).err(), Some(Refusal::Fenced));
    }
}

#[test]
fn a_late_write_does_not_bring_back_a_removed_file() {
    for level in LEVELS {
        let mut group = Group::new(level);
        group.call_all(Operation::Remove(RemoveFiles { inodes: vec![INODE.0] }));
        assert_eq!(group.write(0, b"late"), Err(Refusal::Fenced));
    }
}

#[test]
fn restarts_do_not_make_a_disk_look_more_recent() {
    for level in LEVELS {
        let mut group = Group::new(level);
        group.write(0, b"data").unwrap();
        let commits = |group: &Group| {
            group.servers.iter().map(|server| server.condition().unwrap().commits).collect::<Vec<_>>()
        };
        let before = commits(&group);
        let group = Group::on(Group::on(group.disks, 1, level).disks, 1, level);
        assert!(before.iter().any(|count| *count > 0) && commits(&group) == before);
    }
}

#[test]
fn a_journal_entry_of_a_later_release_is_refused_and_kept() {
    // A batch with one entry: field 1000 alone, and then within a `delivered`.
    for record in [&[0x0a, 3, 0xc2, 0x3e, 0][..], &[0x0a, 5, 0x22, 3, 0xc0, 0x3e, 1]] {
        let disk = Arc::new(MemoryDisk::default());
        cpfs_disk::Log::open(disk.clone(), "journal").unwrap().0.append(record).unwrap();
        let role = Role::new(0).unwrap();
        let settings = Settings { role, boot: 0, capacity_bytes: None, journal_segment_bytes: 1 << 20 };
        let error = Server::open(disk.clone(), settings).err().unwrap();
        assert!(error.to_string().contains("upgrade CPFS"), "{error}");
        assert_eq!(cpfs_disk::Log::open(disk, "journal").unwrap().1, [record]);
    }
}
