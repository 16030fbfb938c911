//! Which files' sizes the kernel is made to ask for after a lock.

use cpfs_layout::InodeNumber;

use self::Step::*;
use super::{FILE, OTHER_FILE};
use crate::parts::append_sizes::AppendSizes;

/// Something that happens to a file's size.
enum Step {
    Doubt(InodeNumber),
    StopDoubting(InodeNumber),
    Overdue(InodeNumber),
    Answered(InodeNumber),
}

fn refreshed_after(steps: &[Step]) -> Vec<InodeNumber> {
    let mut sizes = AppendSizes::default();
    for step in steps {
        match *step {
            Doubt(inode) => sizes.doubt(inode),
            StopDoubting(inode) => sizes.stop_doubting(inode),
            Overdue(inode) => sizes.note_overdue(inode),
            Answered(inode) => sizes.note_answered(inode),
        }
    }
    sizes.to_refresh().collect()
}

#[test]
fn sizes_to_refresh() {
    rules! {
        "Each doubted size is refreshed once":
            refreshed_after(&[Doubt(FILE), Doubt(OTHER_FILE), Doubt(FILE)]) => vec![FILE, OTHER_FILE];
        "A size that the kernel has is not refreshed":
            refreshed_after(&[Doubt(FILE), StopDoubting(FILE)]) => vec![];
        "No lock waits for an overdue size, and the others are still refreshed":
            refreshed_after(&[Doubt(FILE), Doubt(OTHER_FILE), Overdue(FILE)]) => vec![OTHER_FILE];
        "A size stays overdue though it is doubted afresh":
            refreshed_after(&[Doubt(FILE), Overdue(FILE), StopDoubting(FILE), Doubt(FILE)]) => vec![];
        "An overdue size is refreshed once the server has answered":
            refreshed_after(&[Doubt(FILE), Overdue(FILE), Answered(FILE)]) => vec![FILE];
    }
}
