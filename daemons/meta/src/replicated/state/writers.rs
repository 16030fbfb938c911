//! Who holds a file's write lease.
//!
//! `Inode::writers` lists sessions. It also has one *lost writer*, stored as session 0, in place of all those
//! that gave up or died. Such a file takes no new writer. Once its live writers have ended too, the leader
//! recovers it.

use cpfs_layout::SessionNumber;
use cpfs_proto::Inode;

const STORED_AS_LOST: u64 = 0;

/// A holder of a file's write lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Writer {
    Live(SessionNumber),
    /// One or more that gave up or died. Their writes may be half done.
    Lost,
}

impl Writer {
    fn from_stored(number: u64) -> Self {
        if number == STORED_AS_LOST { Self::Lost } else { Self::Live(SessionNumber(number)) }
    }

    fn stored(self) -> u64 {
        match self {
            Self::Live(session) => session.0,
            Self::Lost => STORED_AS_LOST,
        }
    }

    pub fn session(self) -> Option<SessionNumber> {
        match self {
            Self::Live(session) => Some(session),
            Self::Lost => None,
        }
    }
}

pub fn of(inode: &Inode) -> impl Iterator<Item = Writer> + Clone {
    inode.writers.iter().copied().map(Writer::from_stored)
}

/// The sessions that are writing the file.
pub fn live(inode: &Inode) -> impl Iterator<Item = SessionNumber> + Clone {
    of(inode).filter_map(Writer::session)
}

pub fn has(inode: &Inode, session: SessionNumber) -> bool {
    inode.writers.contains(&session.0)
}

pub fn has_live(inode: &Inode) -> bool {
    live(inode).next().is_some()
}

pub fn has_lost(inode: &Inode) -> bool {
    inode.writers.contains(&STORED_AS_LOST)
}

/// Whether the lost writer is the only one, so that recovery can begin.
pub fn needs_recovery(inode: &Inode) -> bool {
    inode.writers == [STORED_AS_LOST]
}

/// Puts a writer at the end of the list, and takes it out of any earlier place there.
pub(super) fn add(inode: &mut Inode, writer: Writer) {
    remove(inode, writer);
    inode.writers.push(writer.stored());
}

pub(super) fn remove(inode: &mut Inode, writer: Writer) {
    inode.writers.retain(|stored| *stored != writer.stored());
}
