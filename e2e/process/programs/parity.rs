//! Checks parity on the disks of stopped data servers.
//!
//! It uses nothing of `cpfs-layout`, so that a mistake there cannot agree with itself. For inode `i`,
//! and with stripes and data segments numbered from 0 within their group:
//!
//! | | Server | Offset | File |
//! |---|---|---|---|
//! | Data segment `S` | `(S + i) % 5` | `S / 5` segments | `.d` |
//! | Parity of stripe `g` | `(4g + i + 4) % 5` | `g / 5` segments | `.c` |

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{ErrorKind, Read, Seek};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use crate::harness::{Cluster, full_inode_number, noise, succeed, write_durably};

const SEGMENT: u64 = 32 << 10;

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
    let mut findings = Findings::default();
    for inode in inodes {
        for group in (0..).take_while(|group| dir.join(format!("data-{group}-0")).exists()) {
            let open = |suffix| {
                [0, 1, 2, 3, 4].map(|server| LocalFile::open(&local_path(dir, group, server, inode, suffix)))
            };
            let share = Share { inode, data: open('d'), parity: open('c') };
            for number in share.stored_stripes() {
                let segments = share.segments(number);
                let stripe = Stripe { inode, group, number };
                if !cancel_out(&segments) {
                    findings.wrong.push(stripe);
                } else if segments.iter().flatten().any(|byte| *byte != 0) {
                    findings.right.push(stripe);
                }
            }
        }
    }
    findings
}

fn local_path(dir: &Path, group: u32, server: u64, inode: u64, suffix: char) -> PathBuf {
    let name = format!("{inode:016x}");
    dir.join(format!("data-{group}-{server}/{}/{name}.{suffix}", &name[..3]))
}

/// Whether the XOR of these segments, each padded with zeros, is zero.
fn cancel_out(segments: &[Vec<u8>]) -> bool {
    let mut sum = [0u128; SEGMENT as usize / size_of::<u128>()];
    for segment in segments {
        let (words, rest) = segment.as_chunks();
        let mut last = [0; size_of::<u128>()];
        last[..rest.len()].copy_from_slice(rest);
        for (sum, word) in sum.iter_mut().zip(words.iter().chain([&last])) {
            *sum ^= u128::from_ne_bytes(*word);
        }
    }
    sum.iter().all(|word| *word == 0)
}

/// What the five servers of one group hold of one inode.
struct Share {
    inode: u64,
    data: [LocalFile; 5],
    parity: [LocalFile; 5],
}

impl Share {
    /// Five stripes in a row take four segments of each `.d` file and one of each `.c` file.
    fn stored_stripes(&self) -> impl Iterator<Item = u64> {
        let data = self.data.iter().flat_map(|file| file.stored_blocks(4 * SEGMENT));
        let parity = self.parity.iter().flat_map(|file| file.stored_blocks(SEGMENT));
        let rounds: BTreeSet<_> = data.chain(parity).collect();
        rounds.into_iter().flat_map(|round| 5 * round..5 * round + 5)
    }

    /// A stripe's four data segments and its parity.
    fn segments(&self, stripe: u64) -> Vec<Vec<u8>> {
        let server = |segment: u64| ((segment + self.inode % 5) % 5) as usize;
        let data =
            (4 * stripe..4 * stripe + 4).map(|segment| self.data[server(segment)].segment(segment / 5));
        data.chain([self.parity[server(4 * stripe + 4)].segment(stripe / 5)]).collect()
    }
}

/// A server makes a file only when it has something to put in it.
struct LocalFile(Option<File>);

impl LocalFile {
    fn open(path: &Path) -> Self {
        match File::open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Self(None),
            opened => Self(Some(opened.unwrap())),
        }
    }

    /// The numbers of the blocks of this size that are not wholly holes.
    fn stored_blocks(&self, size: u64) -> impl Iterator<Item = u64> {
        let first_from = move |block: u64| match seek(self.0.as_ref()?, SeekFrom::Data(block * size)) {
            Err(Errno::NXIO) => None,
            offset => Some(offset.unwrap() / size),
        };
        std::iter::successors(first_from(0), move |block| first_from(block + 1))
    }

    /// It is short where the file ends.
    fn segment(&self, index: u64) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(SEGMENT as usize);
        if let Some(mut file) = self.0.as_ref() {
            file.seek(std::io::SeekFrom::Start(index * SEGMENT)).unwrap();
            file.take(SEGMENT).read_to_end(&mut bytes).unwrap();
        }
        bytes
    }
}

fn flip(path: &Path, offset: u64) {
    let file = File::options().read(true).write(true).open(path).unwrap();
    let mut byte = [0];
    // Past the end of the file, the byte is a zero.
    let _length = file.read_at(&mut byte, offset).unwrap();
    file.write_all_at(&[!byte[0]], offset).unwrap();
}

#[test]
fn the_checker_finds_a_flipped_byte_in_data_in_parity_and_in_a_hole() {
    let mut cluster = Cluster::start(&[]);
    let path = cluster.root.join("file");
    write_durably(&path, &noise(1, 7 * 4 * SEGMENT as usize + 100));
    let inode = full_inode_number(&path);
    assert_eq!(stop_and_assert_parity(&mut cluster).len(), 8);

    let damage = [
        ("data segment 13", 'd', 13, 2 * SEGMENT + 77, 3),
        ("the last byte of the file", 'd', 28, 5 * SEGMENT + 99, 7),
        ("the parity of stripe 6", 'c', 4 * 6 + 4, 2 * SEGMENT - 1, 6),
        ("data segment 5,000, far past the end", 'd', 5000, 1000 * SEGMENT, 1250),
    ];
    for (what, suffix, turn, offset, number) in damage {
        let local = local_path(&cluster.dir, 0, (turn + inode % 5) % 5, inode, suffix);
        flip(&local, offset);
        assert_eq!(check_parity(&cluster.dir, [inode]).wrong, [Stripe { inode, group: 0, number }], "{what}");
        flip(&local, offset);
    }
}
