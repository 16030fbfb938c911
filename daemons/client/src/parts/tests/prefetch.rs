//! Which files are looked up and fetched ahead of a program that goes through a directory.
//!
//! Each listed name is its own cookie, in decimal.

use std::collections::BTreeMap;
use std::ops::Range;

use cpfs_layout::InodeNumber;
use cpfs_proto::{FileKind, ListedEntry, Listing};
use futures::FutureExt;

use self::Step::*;
use super::{DIRECTORY, FILE, OTHER_FILE, REMOTE_FILE, in_ms, inode, instantly};
use crate::parts::prefetch::{Content, Prefetch};
use crate::parts::read_ahead::Fetch;

/// Something that a program or the client does.
enum Step {
    /// A page of `DIRECTORY` is listed, with these files.
    List(Range<u64>),
    ListSubdirectories(Range<u64>),
    /// So many other directories are listed.
    ListOthers(u64),
    Miss(u64),
    AddBatch(&'static [InodeNumber]),
    /// The file's batch begins to fetch the file, at data version 1.
    FetchContent(InodeNumber),
    TakeContent(InodeNumber),
    /// A round of housekeeping, so many milliseconds from now.
    Prune(u64),
    /// A round of housekeeping, in which this file has lost its name or its lease.
    PruneWithout(InodeNumber),
}

/// The part, and the references that it has given back.
#[derive(Default)]
struct Fixture {
    prefetch: Prefetch,
    released: Vec<InodeNumber>,
}

fn after(steps: &[Step]) -> Fixture {
    let mut fixture = Fixture::default();
    let Fixture { prefetch, released } = &mut fixture;
    for step in steps {
        match step {
            List(cookies) => prefetch.note_listing(DIRECTORY, &listing(cookies, FileKind::File)),
            ListSubdirectories(cookies) => {
                prefetch.note_listing(DIRECTORY, &listing(cookies, FileKind::Directory));
            }
            ListOthers(count) => {
                for counter in 0..*count {
                    prefetch.note_listing(inode(9, 0, counter), &Listing::default());
                }
            }
            Miss(cookie) => _ = prefetch.note_miss(DIRECTORY, *cookie),
            AddBatch(inodes) => prefetch.add_batch(inodes.to_vec()),
            FetchContent(inode) => {
                let fetch = Fetch { range: 0..10, bytes: std::future::pending().boxed().shared() };
                let contents = BTreeMap::from([(*inode, Content { version: 1, fetch })]);
                prefetch.batch_of(*inode).unwrap().keep_contents(contents);
            }
            TakeContent(inode) => _ = prefetch.batch_of(*inode).unwrap().take_content(*inode, Some(1)),
            Prune(milliseconds) => released.extend(prefetch.prune(in_ms(*milliseconds), |_| true)),
            PruneWithout(lost) => released.extend(prefetch.prune(in_ms(0), |inode| inode != *lost)),
        }
    }
    fixture
}

fn listing(cookies: &Range<u64>, kind: FileKind) -> Listing {
    let entry =
        |cookie: u64| ListedEntry { name: cookie.to_string().into(), inode: 0, kind: kind as u32, cookie };
    Listing { entries: cookies.clone().map(entry).collect(), ..Listing::default() }
}

impl Fixture {
    /// The names that are looked up after a miss.
    fn miss(mut self, cookie: u64) -> Vec<u64> {
        let names = self.prefetch.note_miss(DIRECTORY, cookie);
        names.iter().map(|name| str::from_utf8(name).unwrap().parse().unwrap()).collect()
    }

    /// The files whose contents are fetched when this one is read.
    fn fetched_with(mut self, inode: InodeNumber) -> Option<Vec<InodeNumber>> {
        self.prefetch.batch_of(inode)?.unfetched()
    }

    fn serves(mut self, inode: InodeNumber, version: Option<u64>) -> bool {
        self.prefetch.batch_of(inode).unwrap().take_content(inode, version).is_some()
    }
}

#[test]
fn looking_up_ahead() {
    rules! {
        "Misses in a directory that was not listed lead to nothing":
            after(&[Miss(1)]).miss(2) => vec![];
        "A single miss is not a pattern":
            after(&[List(1..6)]).miss(1) => vec![];
        "The second miss looks up the next 64 files":
            after(&[List(1..100), Miss(1)]).miss(2) => (3..67).collect();
        "The files after the miss come first, and then those before it":
            after(&[List(1..7), Miss(3)]).miss(4) => vec![5, 6, 1, 2];
        "No name is looked up twice":
            after(&[List(1..70), Miss(1), Miss(2)]).miss(67) => vec![68, 69];
        "A miss of a name that was not listed does not count":
            after(&[List(1..6), Miss(50)]).miss(1) => vec![];
        "Only regular files are looked up":
            after(&[List(1..4), ListSubdirectories(4..9), Miss(1)]).miss(2) => vec![3];
        "A further page adds its names, and the misses so far still count":
            after(&[List(1..3), Miss(1), List(3..5)]).miss(2) => vec![3, 4];
        "A directory's first 16,384 names are kept":
            after(&[List(0..16_385), Miss(16_381)]).miss(16_382)[..2].to_vec() => vec![16_383, 0];
        "The last eight directories are remembered":
            after(&[List(1..4), ListOthers(7), Miss(1)]).miss(2) => vec![3];
        "An earlier directory is forgotten":
            after(&[List(1..4), ListOthers(8), Miss(1)]).miss(2) => vec![];
        "A listing is remembered for two seconds":
            instantly(|| after(&[List(1..4), Miss(1), Prune(1990)]).miss(2)) => vec![3];
        "A listing that has not been used for two seconds is forgotten":
            after(&[List(1..4), Miss(1), Prune(2000)]).miss(2) => vec![];
    }
}

#[test]
fn fetching_contents() {
    const BOTH: Step = AddBatch(&[FILE, OTHER_FILE]);
    rules! {
        "A file that is in no batch fetches nothing":
            after(&[BOTH]).fetched_with(REMOTE_FILE) => None;
        "The first file to be read fetches its whole batch":
            after(&[BOTH]).fetched_with(OTHER_FILE) => Some(vec![FILE, OTHER_FILE]);
        "A batch is fetched once":
            after(&[BOTH, FetchContent(FILE)]).fetched_with(OTHER_FILE) => None;
        "A file in two batches belongs to the later":
            after(&[BOTH, AddBatch(&[FILE])]).fetched_with(FILE) => Some(vec![FILE]);
        "The fetched bytes serve a file that has not changed":
            after(&[BOTH, FetchContent(FILE)]).serves(FILE, Some(1)) => true;
        "The fetched bytes do not serve a file that has changed":
            after(&[BOTH, FetchContent(FILE)]).serves(FILE, Some(2)) => false;
        "The fetched bytes do not serve a file that may not be cached":
            after(&[BOTH, FetchContent(FILE)]).serves(FILE, None) => false;
        "The fetched bytes serve one read":
            after(&[BOTH, FetchContent(FILE), TakeContent(FILE)]).serves(FILE, Some(1)) => false;
    }
}

#[test]
fn giving_back_references() {
    const FIRST: Step = AddBatch(&[FILE]);
    const NEXT: Step = AddBatch(&[OTHER_FILE]);
    rules! {
        "A batch is kept for two seconds":
            instantly(|| after(&[FIRST, Prune(1990)]).released) => vec![];
        "A batch gives back its references after two seconds, once":
            after(&[FIRST, NEXT, Prune(2000), Prune(4000)]).released => vec![FILE, OTHER_FILE];
        "Four batches are kept":
            instantly(|| after(&[FIRST, NEXT, NEXT, NEXT, Prune(0)]).released) => vec![];
        "A fifth batch pushes out the oldest":
            instantly(|| after(&[FIRST, NEXT, NEXT, NEXT, NEXT, Prune(0)]).released) => vec![FILE];
        "An unlinked file is given back at once, since holding it would keep its space":
            instantly(|| after(&[FIRST, NEXT, PruneWithout(OTHER_FILE)]).released) => vec![OTHER_FILE];
        "An unlinked file is not given back again with its batch":
            after(&[FIRST, PruneWithout(FILE), Prune(2000)]).released => vec![FILE];
    }
}
