//! What the client knows of the kernel's progress in dropping pages and names.

use cpfs_layout::InodeNumber;
use cpfs_proto::Entry;
use futures::FutureExt;
use tokio_util::sync::CancellationToken;

use self::Step::*;
use super::{DIRECTORY, FILE, OTHER_DIRECTORY, OTHER_FILE, entry, in_ms, instantly};
use crate::parts::evictions::{Evictions, NameEviction, is_same_name};

/// Something that the client or the kernel does. Each name is in `DIRECTORY`, and used to lead to `FILE`.
enum Step {
    DoubtPages(InodeNumber),
    TakeDue,
    Forget(InodeNumber),
    EvictPages(InodeNumber),
    EvictName(&'static str),
    /// The eviction of a name begins, and is not finished when others are told that the name is gone.
    Overdue(&'static str),
    Barrier(&'static str),
    /// The kernel finishes every eviction that has begun.
    KernelFinishes,
    /// A round of housekeeping, so many milliseconds from now.
    Prune(u64),
    /// A file is made, so many milliseconds from now.
    Make(InodeNumber, u64),
}

fn after(steps: &[Step]) -> Evictions {
    let mut evictions = Evictions::default();
    let mut finished = CancellationToken::new();
    for step in steps {
        let eviction = finished.clone().cancelled_owned().boxed().shared();
        match *step {
            DoubtPages(inode) => evictions.doubt_pages(inode),
            TakeDue => _ = evictions.take_unleased_pages(),
            Forget(inode) => evictions.forget(inode),
            EvictPages(inode) => evictions.add_pages(inode, eviction),
            EvictName(name) => evictions.add_name(NameEviction { entry: entry(name, FILE), eviction }),
            Overdue(name) => evictions.add_overdue(NameEviction { entry: entry(name, FILE), eviction }),
            Barrier(name) => evictions.add_barrier(&NameEviction { entry: entry(name, FILE), eviction }),
            KernelFinishes => std::mem::take(&mut finished).cancel(),
            Prune(milliseconds) => evictions.prune(in_ms(milliseconds)),
            Make(inode, milliseconds) => evictions.note_new_file(inode, in_ms(milliseconds)),
        }
    }
    evictions
}

#[test]
fn pages() {
    let due = |steps: &[Step]| Vec::from_iter(after(steps).take_unleased_pages());
    rules! {
        "Pages are good until they are doubted":
            after(&[DoubtPages(OTHER_FILE), EvictPages(OTHER_FILE)]).are_pages_good(FILE) => true;
        "Doubted pages are not good":
            after(&[DoubtPages(FILE)]).are_pages_good(FILE) => false;
        "Doubted pages are due for eviction":
            due(&[DoubtPages(FILE), DoubtPages(FILE)]) => vec![FILE];
        "One doubt leads to one eviction":
            due(&[DoubtPages(FILE), TakeDue]) => vec![];
        "A forgotten inode has no pages to evict":
            due(&[DoubtPages(FILE), Forget(FILE)]) => vec![];
        "Pages are not good while they are being evicted":
            after(&[DoubtPages(FILE), TakeDue, EvictPages(FILE), Prune(9000)]).are_pages_good(FILE) => false;
        "Pages are good as soon as their eviction has finished":
            after(&[DoubtPages(FILE), TakeDue, EvictPages(FILE), KernelFinishes]).are_pages_good(FILE)
            => true;
        "A file's latest eviction is the one that counts":
            after(&[EvictPages(FILE), KernelFinishes, EvictPages(FILE)]).is_evicting_pages(FILE) => true;
        "A lock can wait for its own file's eviction":
            after(&[EvictPages(FILE)]).of_file(FILE).is_some() => true;
        "A lock can wait for every file's latest eviction":
            after(&[EvictPages(FILE), EvictPages(FILE), EvictPages(OTHER_FILE)]).of_all_files().len() => 2;
        "Finished evictions are pruned":
            after(&[EvictPages(FILE), KernelFinishes, Prune(0)]).of_all_files().len() => 0;
    }
}

#[test]
fn names() {
    rules! {
        "The kernel may have a name until its eviction has finished":
            after(&[EvictName("a"), Prune(9000)]).is_evicting_name_of(FILE) => true;
        "The kernel does not have a name after that":
            after(&[EvictName("a"), KernelFinishes]).is_evicting_name_of(FILE) => false;
        "A name's eviction concerns only the inode that it led to":
            after(&[EvictName("a")]).is_evicting_name_of(OTHER_FILE) => false;
        "Only unfinished evictions are listed":
            after(&[EvictName("a"), KernelFinishes, EvictName("b")]).names_under_way(|_| true)
            => vec![entry("b", FILE)];
        "Only the wanted evictions are listed":
            after(&[EvictName("a"), EvictName("b")]).names_under_way(|old| old.name == "a")
            => vec![entry("a", FILE)];
        "A caller waits for every eviction of its name":
            after(&[EvictName("a"), EvictName("b"), EvictName("a")]).of_name(&entry("a", FILE)).len() => 2;
        "Finished evictions are pruned":
            after(&[EvictName("a"), KernelFinishes, Prune(0)]).of_name(&entry("a", FILE)).len() => 0;
        "A name is the same whatever it leads to":
            is_same_name(&entry("a", FILE), &entry("a", OTHER_FILE)) => true;
        "A name in another directory is not the same":
            is_same_name(&entry("a", FILE), &Entry { directory: OTHER_DIRECTORY.0, ..entry("a", FILE) })
            => false;
    }
}

#[test]
fn overdue_names() {
    let overdue = |steps: &[Step]| instantly(|| after(steps).overdue_names().count());
    rules! {
        "A name is overdue for as long as the kernel has it":
            overdue(&[Overdue("a"), Prune(60_000)]) => 1;
        "A name stays overdue for two seconds more, since an open may have found it":
            overdue(&[Overdue("a"), Prune(5000), KernelFinishes, Prune(6990)]) => 1;
        "A name is not overdue two seconds after the kernel was last seen to have it":
            overdue(&[Overdue("a"), Prune(5000), KernelFinishes, Prune(7000)]) => 0;
    }
}

#[test]
fn barriers() {
    let must_wait = |steps: &[Step], directory| {
        after(steps).barrier(directory).is_some_and(|eviction| eviction.now_or_never().is_none())
    };
    rules! {
        "A walk through a directory waits for its barrier":
            must_wait(&[Barrier("a"), Prune(9000)], DIRECTORY) => true;
        "A walk through another directory does not wait":
            must_wait(&[Barrier("a")], OTHER_DIRECTORY) => false;
        "An ordinary eviction is no barrier":
            must_wait(&[EvictName("a")], DIRECTORY) => false;
        "A directory's latest barrier is the one that counts":
            must_wait(&[Barrier("a"), KernelFinishes, Barrier("b")], DIRECTORY) => true;
        "A finished barrier is pruned":
            after(&[Barrier("a"), KernelFinishes, Prune(0)]).barrier(DIRECTORY).is_some() => false;
    }
}

#[test]
fn new_files() {
    let due_at = |steps: &[Step], milliseconds| {
        instantly(|| {
            let mut evictions = after(steps);
            Vec::from_iter(std::iter::from_fn(|| evictions.take_due_new_file(in_ms(milliseconds))))
        })
    };
    rules! {
        "The kernel keeps a new file's attributes for 400 ms":
            due_at(&[Make(FILE, 0)], 390) => vec![];
        "The kernel is then told to forget them, once":
            due_at(&[Make(FILE, 0), Make(OTHER_FILE, 100)], 400) => vec![FILE];
        "The oldest file is first":
            due_at(&[Make(OTHER_FILE, 0), Make(FILE, 100)], 500) => vec![OTHER_FILE, FILE];
    }
}
