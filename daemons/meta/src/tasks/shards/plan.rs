//! Turning a mutation into each shard's steps. What it reads is checked again when they are prepared.

use std::collections::BTreeMap;

use bytes::Bytes;
use cpfs_layout::InodeNumber;
use cpfs_layout::partitions::{PartitionMap, shard_of};
use cpfs_net::files::partition_of;
use cpfs_proto::command::Kind as Command;
use cpfs_proto::mutation::Change;
use cpfs_proto::shard_question::Kind as Question;
use cpfs_proto::step::Kind;
use cpfs_proto::{
    ChangePartition, Create, Entry, EntryRecord, FileKind, Inode, MakeDirectory, Outside, Part, Relink,
    Remove, RemovePartition, Rename, RenameMode, SetEntry, Step, Transaction, change_partition,
};
use rustix::io::Errno;

use crate::failure::Failure;
use crate::leader::context::LeaderContext;
use crate::leader::coordinator::Order;
use crate::replicated::state::{Fault, Result, require};

/// A name, and what it was found to lead to.
struct Slot {
    shard: u32,
    directory: Inode,
    name: Bytes,
    entry: Option<EntryRecord>,
}

struct Plan<'a> {
    context: &'a LeaderContext,
    volume: u64,
    steps: BTreeMap<u32, Vec<Step>>,
    outside: Vec<Outside>,
}

fn home_of(inode: u64) -> u32 {
    InodeNumber(inode).shard().into()
}

/// The client asks again, for as long as another shard is away.
fn unanswered(_: Failure) -> Fault {
    Errno::AGAIN.into()
}

pub async fn transact(context: LeaderContext, order: Order) {
    let Transaction { session, request, .. } = order.transaction;
    let concluded = match begin(&context, order).await {
        Ok(true) | Err(Fault::Refused(Errno::ALREADY, _)) => return,
        ended => context.active.with(|coordinator| coordinator.conclude(session, request, ended.map(drop))),
    };
    if let Ok(Err(error)) = concluded {
        tracing::error!(%error, "cannot read the store");
        context.over.cancel();
    }
}

/// Returns whether there was anything to do.
async fn begin(context: &LeaderContext, Order { transaction, home, bucket }: Order) -> Result<bool> {
    let mut plan = Plan { context, volume: transaction.volume, steps: BTreeMap::new(), outside: Vec::new() };
    let mutation =
        transaction.mutation.clone().filter(|mutation| mutation.now.is_some()).ok_or(Errno::INVAL)?;
    match mutation.change.ok_or(Errno::NOSYS)? {
        Change::Create(create) => plan.make_directory(create, home, bucket).await?,
        Change::Link(entry) => plan.link(entry).await?,
        Change::Remove(remove) => plan.remove(remove).await?,
        Change::Rename(rename) => plan.rename(rename).await?,
        Change::SetAttributes(set) => {
            plan.change(set.inode, change_partition::Change::SetAttributes(set)).await?
        }
        Change::SetXattr(set) => plan.change(set.inode, change_partition::Change::SetXattr(set)).await?,
        _ => return Err(Errno::INVAL.into()),
    }
    if plan.steps.is_empty() {
        return Ok(false);
    }
    let parts = plan.steps.into_iter().map(|(shard, steps)| Part { shard, steps }).collect();
    context.siblings.captures.await_unpaused().await;
    match context
        .active
        .submit(Command::Begin(Transaction { parts, outside: plan.outside, ..transaction }))
        .await
    {
        Ok(outcome) if outcome.errno != 0 => Err(Errno::from_raw_os_error(outcome.errno).into()),
        Ok(_) => Ok(true),
        // It may yet be committed, so the answer is for the next spell to give.
        Err(_) => {
            context.over.cancel();
            Ok(true)
        }
    }
}

/// It can be relied on only under the lock on the tree.
pub(super) async fn require_outside(context: &LeaderContext, checks: &[Outside]) -> Result {
    for &Outside { mut directory, moved } in checks {
        // Without the lock, the parents that are read one after another could make a loop.
        let mut seen = std::collections::BTreeSet::new();
        while directory != 0 {
            require(directory != moved, Errno::INVAL)?;
            require(seen.insert(directory), Errno::AGAIN)?;
            let found =
                context.ask(home_of(directory), Question::GetInode(directory)).await.map_err(unanswered)?;
            directory = found.inode.ok_or(Errno::AGAIN)?.parent;
        }
    }
    Ok(())
}

impl Slot {
    fn lost(&self) -> Option<Entry> {
        Some(Entry { directory: self.directory.number, name: self.name.clone(), inode: self.entry?.inode })
    }
}

impl Plan<'_> {
    fn add(&mut self, shard: u32, kind: Kind) {
        self.steps.entry(shard).or_default().push(Step { kind: Some(kind) });
    }

    fn set(&mut self, slot: &Slot, new: Option<EntryRecord>) {
        let directory = slot.directory.number;
        let name = slot.name.clone();
        self.add(slot.shard, Kind::SetEntry(SetEntry { directory, name, old: slot.entry, new }));
    }

    async fn find(&self, directory: u64, name: Bytes) -> Result<Slot> {
        let mut map = PartitionMap::default();
        let hash = self.context.active.store.rows.read().entry_key(directory, &name)?.hash();
        self.context
            .inode(directory)
            .map_err(unanswered)?
            .iter()
            // One that is locked may be of a split that is then given up.
            .filter(|here| !here.is_locked)
            .for_each(|here| _ = map.learn(partition_of(here)));
        loop {
            let index = map.route(hash);
            let entry = Entry { directory, name: name.clone(), inode: 0 };
            let shard = shard_of(InodeNumber(directory), index).into();
            let answer = self.context.ask(shard, Question::Find(entry)).await.map_err(unanswered)?;
            let directory = answer.inode.filter(|inode| inode.volume == self.volume).ok_or(Errno::STALE)?;
            if let Some(outcome) = answer.outcome.filter(|outcome| (1..512).contains(&outcome.errno)) {
                return Err(Errno::from_raw_os_error(outcome.errno).into());
            } else if partition_of(&directory).has(hash) {
                return Ok(Slot { shard, directory, name, entry: answer.entry });
            }
            require(map.learn(partition_of(&directory)), Errno::AGAIN)?;
        }
    }

    /// Each with its shard.
    async fn partitions(&self, directory: u64) -> Result<Vec<(u32, Inode)>> {
        let mut found = Vec::new();
        let mut unread = vec![0];
        while let Some(index) = unread.pop() {
            let shard = shard_of(InodeNumber(directory), index).into();
            let inode = self.context.inode_on(shard, directory).await.map_err(unanswered)?;
            let inode = inode.filter(|inode| inode.partition == index).ok_or(Errno::AGAIN)?;
            unread.extend(partition_of(&inode).children().map(|child| child.index));
            found.push((shard, inode));
        }
        Ok(found)
    }

    async fn make_directory(&mut self, create: Create, home: u32, bucket: u32) -> Result {
        require(
            FileKind::of_mode(create.mode) == Some(FileKind::Directory) && !create.anonymous,
            Errno::INVAL,
        )?;
        let slot = self.find(create.directory, create.name.clone()).await?;
        require(slot.entry.is_none(), Errno::EXIST)?;
        self.set(&slot, Some(EntryRecord { inode: 0, kind: FileKind::Directory as u32 }));
        self.add(
            home,
            Kind::MakeDirectory(MakeDirectory { create: Some(create), parent: Some(slot.directory), bucket }),
        );
        Ok(())
    }

    async fn link(&mut self, Entry { directory, name, inode }: Entry) -> Result {
        let linked = self.context.inode_on(home_of(inode), inode).await.map_err(unanswered)?;
        let linked = linked.filter(|linked| linked.volume == self.volume).ok_or(Errno::STALE)?;
        let slot = self.find(directory, name).await?;
        require(slot.entry.is_none(), Errno::EXIST)?;
        self.set(&slot, Some(linked.entry()));
        self.add(home_of(inode), Kind::Relink(Relink { inode, change: 1, ..Relink::default() }));
        Ok(())
    }

    async fn remove(&mut self, Remove { directory, name, is_directory, .. }: Remove) -> Result {
        let slot = self.find(directory, name).await?;
        self.take_name(&slot, is_directory).await?;
        self.set(&slot, None);
        Ok(())
    }

    /// The steps for what the name leads to. A directory must be empty in every partition.
    async fn take_name(&mut self, slot: &Slot, as_directory: bool) -> Result {
        let entry = slot.entry.ok_or(Errno::NOENT)?;
        require(
            entry.is(FileKind::Directory) == as_directory,
            if as_directory { Errno::NOTDIR } else { Errno::ISDIR },
        )?;
        if !as_directory {
            self.add(
                home_of(entry.inode),
                Kind::Relink(Relink { inode: entry.inode, change: -1, parent: 0, lost: slot.lost() }),
            );
            return Ok(());
        }
        for (shard, partition) in self.partitions(entry.inode).await? {
            require(
                partition.entries == 0,
                if partition.is_in_transaction() { Errno::AGAIN } else { Errno::NOTEMPTY },
            )?;
            let depth = partition.depth;
            let lost = slot.lost().filter(|_| partition.partition == 0);
            self.add(shard, Kind::RemovePartition(RemovePartition { directory: entry.inode, depth, lost }));
        }
        Ok(())
    }

    async fn rename(&mut self, rename: Rename) -> Result {
        let mode = RenameMode::try_from(rename.mode).map_err(|_| Errno::INVAL)?;
        let from = self.find(rename.from_directory, rename.from_name).await?;
        let moved = from.entry.ok_or(Errno::NOENT)?;
        let to = self.find(rename.to_directory, rename.to_name).await?;
        require(mode != RenameMode::NoReplace || to.entry.is_none(), Errno::EXIST)?;
        require(mode != RenameMode::Exchange || to.entry.is_some(), Errno::NOENT)?;
        if to.entry == from.entry {
            // Another rename may have come between the two readings, and no step will notice.
            return require(
                self.find(rename.from_directory, from.name).await?.entry == from.entry,
                Errno::AGAIN,
            );
        }
        self.move_inode(&from, &to);
        if mode == RenameMode::Exchange {
            self.move_inode(&to, &from);
        }
        require_outside(self.context, &self.outside).await?;
        if mode != RenameMode::Exchange && to.entry.is_some() {
            self.take_name(&to, moved.is(FileKind::Directory)).await?;
        }
        self.set(&to, Some(moved));
        self.set(&from, to.entry.filter(|_| mode == RenameMode::Exchange));
        if !self.outside.is_empty() {
            self.add(0, Kind::LockTree(true));
        }
        Ok(())
    }

    fn move_inode(&mut self, from: &Slot, to: &Slot) {
        let moved = from.entry.unwrap_or_default();
        let parent = to.directory.number;
        self.add(
            home_of(moved.inode),
            Kind::Relink(Relink { inode: moved.inode, change: 0, parent, lost: from.lost() }),
        );
        if moved.is(FileKind::Directory) && parent != from.directory.number {
            self.outside.push(Outside { directory: parent, moved: moved.inode });
        }
    }

    async fn change(&mut self, directory: u64, change: change_partition::Change) -> Result {
        require(self.context.inode(directory).map_err(unanswered)?.is_some(), Errno::STALE)?;
        let is_removed = |(_, partition): &(u32, Inode)| partition.links == 0;
        let partitions = self.partitions(directory).await?;
        require(!partitions.iter().any(is_removed), Errno::AGAIN)?;
        for (shard, Inode { depth, .. }) in partitions {
            self.add(
                shard,
                Kind::ChangePartition(ChangePartition { directory, depth, change: Some(change.clone()) }),
            );
        }
        Ok(())
    }
}
