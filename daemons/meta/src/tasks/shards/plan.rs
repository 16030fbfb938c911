//! Step 1 of a client's cross-shard transaction: turning its mutation into each shard's steps.
//!
//! Planning takes no lock. What it reads is checked again when the steps are prepared. An inode's *home* is the
//! shard in its number, which has its record, or a directory's first partition.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use cpfs_layout::partitions::{PartitionMap, shard_of};
use cpfs_layout::{InodeNumber, SessionNumber, VolumeNumber};
use cpfs_net::striping::files::partition_of;
use cpfs_proto::change_partition::Change as PartitionChange;
use cpfs_proto::command::Kind as Command;
use cpfs_proto::mutation::Change;
use cpfs_proto::shard_question::Kind as Question;
use cpfs_proto::step::Kind;
use cpfs_proto::{
    ChangePartition, Create, Entry, EntryRecord, FileKind, Inode, MakeDirectory, Outside, Part, Relink,
    Remove, RemovePartition, Rename, RenameMode, Retry, SetEntry, Step, Transaction,
};
use rustix::io::Errno;
use tracing::debug;

use super::calls::{ask, inode_on};
use super::capture::await_unpaused;
use crate::failure::Failure;
use crate::leader::coordinator::Order;
use crate::leader::{LeaderContext, refusal_in};
use crate::replicated::state::{Fault, Result, require};

/// The values that another shard's errno may have.
const ERRNOS: std::ops::Range<i32> = 1..512;

/// The result of planning a mutation that is not refused.
enum Planned {
    /// A transaction has begun, or may have. Its end answers the client.
    Begun,
    /// The mutation changes nothing.
    NothingToDo,
}

/// A name, and what it was found to lead to.
struct Lookup {
    /// The shard and the record of the directory's partition that has the name.
    shard: u32,
    directory: Inode,
    name: Bytes,
    entry: Option<EntryRecord>,
}

/// The record of one partition of a directory, and the shard that has it.
struct FoundPartition {
    shard: u32,
    record: Inode,
}

/// A transaction that is being planned.
struct Plan<'a> {
    context: &'a LeaderContext,
    volume: VolumeNumber,
    /// The steps by shard, which is also the order in which the shards prepare.
    steps: BTreeMap<u32, Vec<Step>>,
    /// Each says that a new parent must lie outside the directory that moves into it.
    outside: Vec<Outside>,
}

fn home_of(inode: InodeNumber) -> u32 {
    inode.shard().into()
}

/// The client asks again, for as long as another shard is away.
fn unanswered(failure: Failure) -> Fault {
    debug!(%failure, "a shard did not answer");
    Retry::Busy.into()
}

/// Plans a mutation and begins its transaction, or else has its client answered.
pub async fn transact(context: LeaderContext, order: Order) {
    let session = SessionNumber(order.transaction.session);
    let request = order.transaction.request;
    let result = match begin(&context, order).await {
        // EALREADY means that this is a repeat, of a request that has a transaction or an answer.
        Ok(Planned::Begun) | Err(Fault::Refused(Errno::ALREADY, _)) => return,
        Ok(Planned::NothingToDo) => Ok(()),
        Err(fault) => Err(fault),
    };
    debug!(?result, "answering without a transaction");
    let answered = context
        .with_coordinator(|coordinator| coordinator.answer_without_transaction(session, request, result));
    if let Ok(Err(error)) = answered {
        tracing::error!(%error, "cannot read the store");
        context.end_term();
    }
}

async fn begin(context: &LeaderContext, order: Order) -> Result<Planned> {
    let Order { transaction, home, bucket } = order;
    let mut plan =
        Plan { context, volume: transaction.volume(), steps: BTreeMap::new(), outside: Vec::new() };
    let mutation = transaction.mutation.clone().ok_or(Errno::INVAL)?;
    require(mutation.now.is_some(), Errno::INVAL)?;
    match mutation.change.ok_or(Errno::NOSYS)? {
        Change::Create(create) => plan.make_directory(create, home, bucket).await?,
        Change::Link(entry) => plan.link(entry).await?,
        Change::Remove(remove) => plan.remove(remove).await?,
        Change::Rename(rename) => plan.rename(rename).await?,
        Change::SetAttributes(set) => {
            plan.change_partitions(set.inode(), PartitionChange::SetAttributes(set)).await?
        }
        Change::SetXattr(set) => plan.change_partitions(set.inode(), PartitionChange::SetXattr(set)).await?,
        _ => return Err(Errno::INVAL.into()),
    }
    if plan.steps.is_empty() {
        return Ok(Planned::NothingToDo);
    }
    debug!(shards = ?plan.steps.keys(), "planned");
    let parts = plan.steps.into_iter().map(|(shard, steps)| Part { shard, steps }).collect();
    await_unpaused(context).await;
    let transaction = Transaction { parts, outside: plan.outside, ..transaction };
    let Ok(outcome) = context.submit(Command::Begin(transaction)).await else {
        // It may yet be committed, so the answer is for the next term to give.
        context.end_term();
        return Ok(Planned::Begun);
    };
    if let Some(errno) = refusal_in(&outcome) {
        return Err(fault_of(errno));
    }
    debug!(number = outcome.subject, "began a transaction");
    Ok(Planned::Begun)
}

/// An outcome has only an errno, and here EAGAIN means that another transaction is in the way.
fn fault_of(errno: Errno) -> Fault {
    if errno == Errno::AGAIN { Retry::Busy.into() } else { errno.into() }
}

/// Fails if a directory would move into itself. Success can be relied on only under the lock on the tree.
pub(super) async fn require_outside(context: &LeaderContext, checks: &[Outside]) -> Result {
    for check in checks {
        let moved = InodeNumber(check.moved);
        // Without the lock, the parents that are read one after another could make a loop.
        let mut seen = BTreeSet::new();
        let mut next = InodeNumber::nonzero(check.directory);
        while let Some(ancestor) = next {
            require(ancestor != moved, Errno::INVAL)?;
            require(seen.insert(ancestor), Retry::Overtaken)?;
            let answer = ask(context, home_of(ancestor), Question::GetInode(ancestor.0)).await;
            next = answer.map_err(unanswered)?.inode.ok_or(Retry::Overtaken)?.parent();
        }
    }
    Ok(())
}

impl Lookup {
    /// The name as one that its inode loses, for the inode's shard to tell its clients.
    fn as_lost_name(&self) -> Option<Entry> {
        Some(Entry { directory: self.directory.number, name: self.name.clone(), inode: self.entry?.inode })
    }
}

impl Plan<'_> {
    fn add_step(&mut self, shard: u32, kind: Kind) {
        self.steps.entry(shard).or_default().push(Step { kind: Some(kind) });
    }

    fn set_entry(&mut self, lookup: &Lookup, new: Option<EntryRecord>) {
        let set = SetEntry {
            directory: lookup.directory.number,
            name: lookup.name.clone(),
            old: lookup.entry,
            new,
        };
        self.add_step(lookup.shard, Kind::SetEntry(set));
    }

    /// Finds the partition that has a name, as a client does: each that no longer has it says how deep it is.
    async fn look_up(&self, directory: InodeNumber, name: Bytes) -> Result<Lookup> {
        let mut map = PartitionMap::default();
        let hash = self.context.rows().entry_key(directory, &name)?.hash();
        // A partition that is locked may be of a split that is then given up.
        if let Some(own) = self.context.load_inode(directory).await.map_err(unanswered)?
            && !own.is_locked
        {
            map.learn(partition_of(&own));
        }
        loop {
            let shard = shard_of(directory, map.route(hash)).into();
            let wanted = Entry { directory: directory.0, name: name.clone(), inode: 0 };
            let answer = ask(self.context, shard, Question::Find(wanted)).await.map_err(unanswered)?;
            let partition = answer.inode.ok_or(Errno::STALE)?;
            require(partition.volume() == self.volume, Errno::STALE)?;
            if let Some(outcome) = answer.outcome
                && ERRNOS.contains(&outcome.errno)
            {
                return Err(fault_of(Errno::from_raw_os_error(outcome.errno)));
            }
            if partition_of(&partition).has(hash) {
                return Ok(Lookup { shard, directory: partition, name, entry: answer.entry });
            }
            let has_learnt = map.learn(partition_of(&partition));
            require(has_learnt, Retry::Overtaken)?;
        }
    }

    async fn partitions(&self, directory: InodeNumber) -> Result<Vec<FoundPartition>> {
        let mut found = Vec::new();
        let mut unread = vec![0];
        while let Some(index) = unread.pop() {
            let shard = shard_of(directory, index).into();
            let record = inode_on(self.context, shard, directory).await.map_err(unanswered)?;
            let record = record.ok_or(Retry::Overtaken)?;
            require(record.partition == index, Retry::Overtaken)?;
            unread.extend(partition_of(&record).children().map(|child| child.index));
            found.push(FoundPartition { shard, record });
        }
        Ok(found)
    }

    async fn make_directory(&mut self, create: Create, home: u32, bucket: u32) -> Result {
        let is_directory = FileKind::of_mode(create.mode) == Some(FileKind::Directory);
        require(is_directory && !create.anonymous, Errno::INVAL)?;
        let lookup = self.look_up(create.directory(), create.name.clone()).await?;
        require(lookup.entry.is_none(), Errno::EXIST)?;
        // The home shard picks the number when it prepares, and the decision carries it here.
        self.set_entry(&lookup, Some(EntryRecord { inode: 0, kind: FileKind::Directory as u32 }));
        let make = MakeDirectory { create: Some(create), parent: Some(lookup.directory), bucket };
        self.add_step(home, Kind::MakeDirectory(make));
        Ok(())
    }

    async fn link(&mut self, link: Entry) -> Result {
        let inode = InodeNumber(link.inode);
        let linked = inode_on(self.context, home_of(inode), inode).await.map_err(unanswered)?;
        let linked = linked.ok_or(Errno::STALE)?;
        require(linked.volume() == self.volume, Errno::STALE)?;
        let lookup = self.look_up(link.directory(), link.name).await?;
        require(lookup.entry.is_none(), Errno::EXIST)?;
        self.set_entry(&lookup, Some(linked.entry()));
        self.add_step(
            home_of(inode),
            Kind::Relink(Relink { inode: inode.0, change: 1, ..Relink::default() }),
        );
        Ok(())
    }

    async fn remove(&mut self, remove: Remove) -> Result {
        let lookup = self.look_up(remove.directory(), remove.name).await?;
        self.unlink_inode(&lookup, remove.is_directory).await?;
        self.set_entry(&lookup, None);
        Ok(())
    }

    /// Adds the steps for the inode that loses this name. A directory must be empty in every partition.
    async fn unlink_inode(&mut self, lookup: &Lookup, as_directory: bool) -> Result {
        let entry = lookup.entry.ok_or(Errno::NOENT)?;
        if !as_directory {
            require(!entry.is(FileKind::Directory), Errno::ISDIR)?;
            let relink = Relink { inode: entry.inode, change: -1, parent: 0, lost: lookup.as_lost_name() };
            self.add_step(home_of(entry.inode()), Kind::Relink(relink));
            return Ok(());
        }
        require(entry.is(FileKind::Directory), Errno::NOTDIR)?;
        for FoundPartition { shard, record } in self.partitions(entry.inode()).await? {
            if record.entries != 0 {
                return Err(if record.is_in_transaction() {
                    Retry::Busy.into()
                } else {
                    Errno::NOTEMPTY.into()
                });
            }
            let lost = if record.partition == 0 { lookup.as_lost_name() } else { None };
            let remove = RemovePartition { directory: entry.inode, depth: record.depth, lost };
            self.add_step(shard, Kind::RemovePartition(remove));
        }
        Ok(())
    }

    async fn rename(&mut self, rename: Rename) -> Result {
        let mode = RenameMode::try_from(rename.mode).map_err(|_| Errno::INVAL)?;
        let is_exchange = mode == RenameMode::Exchange;
        let from_directory = rename.from_directory();
        let to_directory = rename.to_directory();
        let from = self.look_up(from_directory, rename.from_name).await?;
        let moved = from.entry.ok_or(Errno::NOENT)?;
        let to = self.look_up(to_directory, rename.to_name).await?;
        require(mode != RenameMode::NoReplace || to.entry.is_none(), Errno::EXIST)?;
        require(!is_exchange || to.entry.is_some(), Errno::NOENT)?;
        if to.entry == from.entry {
            // Another rename may have come between the two readings, and no step will notice.
            let again = self.look_up(from_directory, from.name).await?;
            return require(again.entry == from.entry, Retry::Overtaken);
        }
        self.move_inode(&from, &to);
        if is_exchange {
            self.move_inode(&to, &from);
        }
        require_outside(self.context, &self.outside).await?;
        if !is_exchange && to.entry.is_some() {
            self.unlink_inode(&to, moved.is(FileKind::Directory)).await?;
        }
        self.set_entry(&to, Some(moved));
        self.set_entry(&from, if is_exchange { to.entry } else { None });
        if !self.outside.is_empty() {
            self.add_step(0, Kind::LockTree(true));
        }
        Ok(())
    }

    /// Adds the step for the inode that `from` leads to, which gets the name `to`.
    fn move_inode(&mut self, from: &Lookup, to: &Lookup) {
        debug_assert!(from.entry.is_some(), "only a name that exists is moved");
        let moved = from.entry.unwrap_or_default();
        let parent = to.directory.number;
        let relink = Relink { inode: moved.inode, change: 0, parent, lost: from.as_lost_name() };
        self.add_step(home_of(moved.inode()), Kind::Relink(relink));
        if moved.is(FileKind::Directory) && parent != from.directory.number {
            self.outside.push(Outside { directory: parent, moved: moved.inode });
        }
    }

    /// Makes one change to the attributes of every partition of a directory.
    async fn change_partitions(&mut self, directory: InodeNumber, change: PartitionChange) -> Result {
        require(self.context.load_inode(directory).await.map_err(unanswered)?.is_some(), Errno::STALE)?;
        let partitions = self.partitions(directory).await?;
        let is_being_removed = partitions.iter().any(|partition| partition.record.links == 0);
        require(!is_being_removed, Retry::Overtaken)?;
        for FoundPartition { shard, record } in partitions {
            let change =
                ChangePartition { directory: directory.0, depth: record.depth, change: Some(change.clone()) };
            self.add_step(shard, Kind::ChangePartition(change));
        }
        Ok(())
    }
}
