//! What the coordinator asks its caller to do, since it does no I/O itself.

use cpfs_layout::{InodeNumber, SessionNumber};
use cpfs_proto::command::Kind;
use cpfs_proto::{GroupRoute, Inode, ServerMessage, Transaction};

use super::call::Call;

/// Something that the coordinator has decided, and that its caller must carry out. Their order matters.
pub enum Effect {
    /// Send a message on the session's stream.
    Send { session: SessionNumber, message: ServerMessage },
    /// The session is over, and its stream must end with FAILED_PRECONDITION.
    End { session: SessionNumber },
    /// Commit a command. The coordinator counts on hearing of it in `applied`.
    Propose(Kind),
    /// Run the job, and then propose the command that it yields or call `job_failed`.
    Run(Job),
    /// Reach this group's data servers by this route.
    Route(GroupRoute),
    /// The cold start is over.
    Serving,
    /// Plan the transaction and begin it, or else call `answer_without_transaction`.
    Transact(Order),
    /// Take the transaction of this number to its end.
    Drive(u64),
    /// Split this directory's partition, until `is_done_splitting`.
    Split(InodeNumber),
    /// Get a fresh report from every other shard, and then call `usage_reports_gathered`.
    GatherUsageReports,
    /// The other shards should hear of a change.
    SendNews,
    /// Call `read_ahead` on a thread that may block, and then `resume`.
    ReadAhead(Reading),
}

/// Work that has been set aside until its rows are in memory.
#[derive(Clone)]
pub enum Reading {
    Call(Call),
    /// The reaper's pass that begins at this orphan.
    Orphans {
        from: u64,
    },
}

/// A place where a file has data: a group, and which of its two numbers the file has there.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub group: u32,
    pub is_alternate: bool,
}

/// Work on the data servers that ends in a command.
pub enum Job {
    /// Fences the file, and finds out what a lost writer left.
    Recover(Inode),
    /// Zeroes the inode's `clearing`.
    Clear(Inode),
    /// Removes orphans' data. The inodes are listed as `RemoveFiles` and `Reap` carry them.
    Remove { places: Vec<Place>, inodes: Vec<u64> },
}

/// A mutation that needs a transaction.
pub struct Order {
    /// The transaction, whose steps have yet to be planned.
    pub transaction: Transaction,
    /// The shard of a new directory.
    pub home: u32,
    /// The bucket of a new directory.
    pub bucket: u32,
}
