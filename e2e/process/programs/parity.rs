//! Checks parity on the disks of stopped data servers, as the harness reads them with none of their code.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::process::Command;

use crate::harness::{Cluster, Store, full_inode_number, noise, succeed, write_durably};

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
        let stores = [0, 1, 2, 3, 4].map(|role| Store::read(&dir.join(format!("data-{group}-{role}"))));
        for &inode in &inodes {
            assert!(
                stores.iter().all(|store| !store.changed.contains(&inode)),
                "a stop left {inode:x} in a journal"
            );
            let mut stripes = BTreeMap::<u64, Vec<_>>::new();
            for (band, location) in stores.iter().filter_map(|store| store.objects.get(&inode)).flatten() {
                stripes.entry(band / STRIPE_BANDS).or_default().push((band % STRIPE_BANDS, location));
            }
            for (number, blocks) in stripes {
                let blocks: Vec<_> =
                    blocks.into_iter().map(|(band, location)| (band, location.read())).collect();
                let stripe = Stripe { inode, group, number };
                if !cancel_out(&blocks) {
                    findings.wrong.push(stripe);
                } else if blocks.iter().flat_map(|(_, block)| block).any(|byte| *byte != 0) {
                    findings.right.push(stripe);
                }
            }
        }
    }
    findings
}

/// Whether the XOR of the blocks of each of a stripe's bands is zero.
fn cancel_out(blocks: &[(u64, Vec<u8>)]) -> bool {
    let mut sums = [[0u128; 4096 / size_of::<u128>()]; STRIPE_BANDS as usize];
    for (band, block) in blocks {
        for (sum, word) in sums[*band as usize].iter_mut().zip(block.as_chunks().0) {
            *sum ^= u128::from_ne_bytes(*word);
        }
    }
    sums.as_flattened().iter().all(|word| *word == 0)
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
