//! Mutations that span shards, and directories that are due to split.

use std::io;

use cpfs_layout::InodeNumber;
use cpfs_layout::partitions::{PARTITIONS_XATTR, partition_count};
use cpfs_net::files::partition_of;
use cpfs_proto::mutation::Change;
use cpfs_proto::reply::Answer;
use cpfs_proto::{FileKind, Inode, Mutation, Reply, SplitStage, Transaction};
use rand::RngExt;
use rand::seq::IteratorRandom;
use rustix::io::Errno;

use super::requests::Next;
use super::work::Order;
use super::{Call, Coordinator, Output};
use crate::replicated::state::{DEFAULT_SPLIT_THRESHOLD, Reach, Result};
use crate::replicated::store::keys;

/// What becomes of a request that cannot be served here and now, if it is one.
pub(super) fn diverted(reach: Reach) -> Option<Next> {
    match reach {
        Reach::Here | Reach::Across => None,
        Reach::Busy => Some(Next::Park),
        Reach::Redirect(redirect) => {
            let errno = Errno::AGAIN.raw_os_error();
            let answer = Some(Answer::Redirect(redirect));
            Some(Next::Reply(Reply { errno, answer, ..Reply::default() }))
        }
    }
}

impl Coordinator {
    /// `None` if the mutation is this shard's alone.
    pub(super) fn cross(&mut self, call: &Call, mutation: &Mutation) -> Result<Option<Next>> {
        let change = mutation.change.as_ref().ok_or(Errno::NOSYS)?;
        let reach = self.store.rows.read().reach_of(call.volume, change)?;
        let own = self.store.shard.into();
        let mut home = own;
        if let Change::Create(create) = change
            && FileKind::of_mode(create.mode) == Some(FileKind::Directory)
            && reach == Reach::Here
        {
            let answering: Vec<_> = (0..self.shard_count()).filter(|shard| !self.is_silent(*shard)).collect();
            home = answering.into_iter().choose(&mut self.random).unwrap_or(own);
        }
        if reach != Reach::Across && home == own {
            return Ok(diverted(reach));
        }
        let transaction = Transaction {
            volume: call.volume,
            session: call.session,
            request: call.request.id,
            answered_below: call.request.answered_below,
            mutation: Some(mutation.clone()),
            ..Transaction::default()
        };
        let bucket = self.random.random_range(0..InodeNumber::BUCKETS);
        self.outputs.push(Output::Transact(Order { transaction, home, bucket }));
        Ok(Some(Next::Underway))
    }

    /// Answers a mutation for which no transaction was begun, unless an earlier proposal has carried it out.
    pub fn conclude(
        &mut self,
        session: impl Into<cpfs_layout::SessionNumber>,
        request: u64,
        result: Result,
    ) -> io::Result<()> {
        let session = session.into().0;
        if self.store.rows.read().get(&keys::outcome(session, request))?.is_none() {
            let errno = result.as_ref().map_or_else(|fault| fault.errno().raw_os_error(), |()| 0);
            if let Some(repeat) =
                self.sessions.get_mut(&session).and_then(|session| session.repeats.get_mut(&request))
            {
                *repeat = Some(errno);
            }
            self.reply(session, request, result.map(|()| Reply::default()));
        }
        Ok(())
    }

    /// Answers its mutation, if that has an outcome by now.
    pub(super) fn answer_transaction(&mut self, number: u64) -> io::Result<()> {
        let Some((session, request)) = self.transactions.get(&number).copied() else { return Ok(()) };
        let outcome = self.store.rows.read().get(&keys::outcome(session, request))?;
        if !outcome.as_ref().is_some_and(|outcome| outcome.is_pending) {
            self.transactions.remove(&number);
            outcome.iter().for_each(|outcome| self.announce(outcome, Some((session, request))));
        }
        Ok(())
    }

    pub(super) fn drive(&mut self, number: u64, transaction: &Transaction) {
        self.transactions.insert(number, (transaction.session, transaction.request));
        self.outputs.push(Output::Drive(number));
    }

    pub fn wants_split(&self, directory: &Inode) -> bool {
        let child = partition_of(directory).next_child().index;
        let least = directory.xattr(PARTITIONS_XATTR).and_then(partition_count).unwrap_or(1);
        let threshold = self.registry.record.split_threshold.unwrap_or(DEFAULT_SPLIT_THRESHOLD);
        // A claim from before there were shards must end first, since its unlinks all come here.
        let is_due = (child < least || directory.entries >= threshold) && !self.claims.has(directory.number);
        directory.is(FileKind::Directory) && directory.links > 0 && is_due && child < self.shard_count()
    }

    pub(super) fn tend_split(&mut self, number: u64) -> io::Result<()> {
        let inode = if self.splitting.contains(&number) || self.claims.has(number) {
            None
        } else {
            self.store.rows.read().get(&keys::inode(number))?
        };
        if inode
            .is_some_and(|it| it.links > 0 && (it.split_stage() != SplitStage::None || self.wants_split(&it)))
        {
            self.splitting.insert(number);
            self.outputs.push(Output::Split(number));
        }
        Ok(())
    }

    /// Returns whether the task that splits this directory may end. If so, the next change starts another.
    pub fn is_done_splitting(&mut self, number: impl Into<cpfs_layout::InodeNumber>) -> io::Result<bool> {
        let number = number.into().0;
        let rows = self.store.rows.read();
        let inode = rows.get(&keys::inode(number))?.unwrap_or_default();
        let is_alive = inode.links > 0 && rows.get(&keys::volume(inode.volume))?.is_some();
        let goes_on = is_alive && (inode.split_stage() != SplitStage::None || self.wants_split(&inode));
        Ok(!goes_on && self.splitting.remove(&number))
    }
}
