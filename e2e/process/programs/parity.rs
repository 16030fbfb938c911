//! Checks parity on the disks of stopped data servers, as the harness reads them with none of their code.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::process::Command;

use crate::harness::{Cluster, Location, Store, full_inode_number, noise, succeed, write_durably};

const STRIPE_BANDS: u64 = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stripe {
    pub inode: u64,
    pub group: u32,
    /// Within the group.
    pub number: u64,
}

/// Stripes that are zeros throughout, as holes are, are in neither list.
#[derive(Debug, Default)]
pub struct Findings {
    pub right: Vec<Stripe>,
    pub wrong: Vec<Stripe>,
}

/// Stops the cluster, insists on the parity of every file in its volume, and returns the stripes.
///
/// Only files that have names count: one that is being deleted may be gone from some servers only.
#[track_caller]
pub fn stop_and_assert_parity(cluster: &mut Cluster) -> Vec<Stripe> {
    let listing = succeed(Command::new("find").arg(&cluster.root).args(["-type", "f", "-print0"]));
    let inodes: BTreeSet<u64> =
        listing.split_terminator('\0').map(Path::new).map(full_inode_number).collect();
    cluster.dev_up.stop();
    let Findings { right, wrong } = check_parity(&cluster.dir, inodes);
    assert!(wrong.is_empty(), "{} stripes have the right parity, but not {wrong:x?}", right.len());
    assert!(!right.is_empty(), "the servers hold no data to check");
    right
}

/// `dir` is that of a `cpfs dev` cluster.
pub fn check_parity(dir: &Path, inodes: impl IntoIterator<Item = u64>) -> Findings {
    let inodes: Vec<_> = inodes.into_iter().collect();
    let mut findings = Findings::default();
    for group in (0..).take_while(|group| dir.join(format!("data-{group}-0")).exists()) {
        let read = |role| Store::read(&dir.join(format!("data-{group}-{role}")));
        let shape = read(0).shape;
        let stores: Vec<_> = (0..shape.servers()).map(read).collect();
        for &inode in &inodes {
            assert!(
                stores.iter().all(|store| !store.changed.contains(&inode)),
                "a stop left {inode:x} in a journal"
            );
            let objects = || stores.iter().filter_map(|store| store.objects.get(&inode));
            let numbers: BTreeSet<_> =
                objects().flat_map(BTreeMap::keys).map(|band| band / STRIPE_BANDS).collect();
            for number in numbers {
                let segment = |position| {
                    segment_of(&stores[shape.role(inode, number, position) as usize], inode, number)
                };
                let segments: Vec<_> = (0..shape.servers()).map(segment).collect();
                let (data, parities) = segments.split_at(shape.data as usize);
                let stripe = Stripe { inode, group, number };
                if (0..).zip(parities).any(|(index, parity)| *parity != parity_of(data, index)) {
                    findings.wrong.push(stripe);
                } else if data.iter().flatten().any(|byte| *byte != 0) {
                    findings.right.push(stripe);
                }
            }
        }
    }
    findings
}

fn segment_of(store: &Store, inode: u64, stripe: u64) -> Vec<u8> {
    let block = |band| store.objects.get(&inode)?.get(&(stripe * STRIPE_BANDS + band));
    (0..STRIPE_BANDS)
        .map(|band| block(band).map_or(vec![0; 4096], Location::read))
        .collect::<Vec<_>>()
        .concat()
}

/// The sum in GF(2^8) of each data segment `i` times 2 to the power of `i × index`, by Horner's rule.
fn parity_of(data: &[Vec<u8>], index: u32) -> Vec<u8> {
    let double = |value: u8, _| value << 1 ^ if value < 0x80 { 0 } else { 0x1d };
    let step: [u8; 256] = std::array::from_fn(|value| (0..index).fold(value as u8, double));
    let mut sum = vec![0; data[0].len()];
    for segment in data.iter().rev() {
        for (sum, byte) in sum.iter_mut().zip(segment) {
            *sum = step[usize::from(*sum)] ^ byte;
        }
    }
    sum
}

#[test]
fn the_checker_finds_a_flipped_byte_in_data_in_parity_and_in_a_pack() {
    let mut cluster = Cluster::start(&[]);
    let [large, small] = [("large", 7 * (128 << 10) + 100), ("small", 100)].map(|(name, length)| {
        write_durably(&cluster.root.join(name), &noise(1, length));
        full_inode_number(&cluster.root.join(name))
    });
    assert_eq!(stop_and_assert_parity(&mut cluster).len(), 9);

    let damage = [
        ("data segment 13", large, 13, 3, 0, 77),
        ("the last byte of the file", large, 28, 7, 0, 99),
        ("the parity of stripe 6", large, 4 * 6 + 4, 6, 7, 4095),
        ("past the end of a small file", small, 0, 0, 0, 2000),
    ];
    for (what, inode, turn, number, band, within) in damage {
        let server = cluster.dir.join(format!("data-0-{}", (turn + inode % 5) % 5));
        let location = &Store::blocks_of(&server, inode)[&(number * STRIPE_BANDS + band)];
        location.flip(within);
        assert_eq!(check_parity(&cluster.dir, [inode]).wrong, [Stripe { inode, group: 0, number }], "{what}");
        location.flip(within);
    }
}

#[test]
fn the_checker_finds_a_flipped_byte_in_every_parity() {
    let mut cluster = Cluster::start(&["--code", "2+3"]);
    write_durably(&cluster.root.join("file"), &noise(1, 12 * (64 << 10)));
    let inode = full_inode_number(&cluster.root.join("file"));
    assert_eq!(stop_and_assert_parity(&mut cluster).len(), 12);
    for position in 0..5 {
        let server = cluster.dir.join(format!("data-0-{}", (2 * 11 + position + inode % 5) % 5));
        let location = &Store::blocks_of(&server, inode)[&(11 * STRIPE_BANDS)];
        location.flip(1);
        assert_eq!(check_parity(&cluster.dir, [inode]).wrong, [Stripe { inode, group: 0, number: 11 }]);
        location.flip(1);
    }
}
