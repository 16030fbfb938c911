//! Which shard a request goes to: that of its inode, or that of the partition that has its name.

use std::time::Duration;

use cpfs_layout::partitions::shard_of;
use cpfs_layout::{InodeNumber, names};
use cpfs_proto::mutation::Change;
use cpfs_proto::request::Operation;
use cpfs_proto::{Create, Entry, Mutation, ReadDirectory, Remove, Rename, Reply, Time};

use crate::session::{ROOT_SHARD, home_of};
use crate::{Client, Errno, Result, State, is_unobserved};

/// After another's lease or transaction was in the way.
pub(crate) const PAUSE: Duration = Duration::from_millis(10);

enum Subject<'a> {
    Volume,
    Inode(u64),
    Name(u64, &'a [u8]),
    Position(u64, u64),
}

fn subject_of(operation: &Operation) -> Subject<'_> {
    match operation {
        Operation::Lookup(Entry { directory, name, .. }) => Subject::Name(*directory, name),
        Operation::ReadDirectory(ReadDirectory { directory, after }) => Subject::Position(*directory, *after),
        Operation::GetAttributes(inode)
        | Operation::BeginRead(inode)
        | Operation::GetPlacement(inode)
        | Operation::Hold(inode) => Subject::Inode(*inode),
        Operation::SetLock(set) => Subject::Inode(set.lock.unwrap_or_default().inode),
        Operation::TestLock(lock) => Subject::Inode(lock.inode),
        Operation::FindInode(find) => Subject::Inode(find.short_number),
        Operation::GetUsage(_) | Operation::GetFreeing(_) | Operation::Reserve(_) | Operation::Entrust(_) => {
            Subject::Volume
        }
        Operation::Mutation(mutation) => mutation.change.as_ref().map_or(Subject::Volume, changed_by),
    }
}

fn changed_by(change: &Change) -> Subject<'_> {
    match change {
        Change::Create(Create { directory, anonymous: true, .. }) => Subject::Inode(*directory),
        Change::Create(Create { directory, name, .. })
        | Change::Link(Entry { directory, name, .. })
        | Change::Remove(Remove { directory, name, .. })
        | Change::Rename(Rename { from_directory: directory, from_name: name, .. }) => {
            Subject::Name(*directory, name)
        }
        Change::Unlinks(_) | Change::Creations(_) => Subject::Volume,
        Change::SetAttributes(set) => Subject::Inode(set.inode),
        Change::SetXattr(set) => Subject::Inode(set.inode),
        Change::Allocate(allocate) => Subject::Inode(allocate.inode),
        Change::BeginWrite(begin) => Subject::Inode(begin.inode),
        Change::Outdate(outdate) => Subject::Inode(outdate.inode),
        // Its files must all be of one shard.
        Change::EndWrites(end) => Subject::Inode(end.reports.first().map_or(0, |report| report.inode)),
    }
}

impl State {
    pub fn shard_of_name(&self, directory: u64, name: &[u8]) -> u8 {
        self.shard_of_hash(directory, || names::hash(self.hash_key, name))
    }

    fn shard_of_hash(&self, directory: u64, hash: impl FnOnce() -> u64) -> u8 {
        let partitions = self.nodes.get(&directory).and_then(|node| node.partitions.as_ref());
        shard_of(InodeNumber(directory), partitions.map_or(0, |partitions| partitions.map.route(hash())))
    }

    /// With the shard that it would go to if no directory had split.
    fn route(&self, operation: &Operation) -> (u8, u8) {
        match subject_of(operation) {
            Subject::Volume => (ROOT_SHARD, ROOT_SHARD),
            Subject::Inode(inode) => (home_of(inode), home_of(inode)),
            Subject::Name(directory, name) => (self.shard_of_name(directory, name), home_of(directory)),
            Subject::Position(directory, after) => (
                self.shard_of_hash(directory, || names::first_hash_after(after).unwrap_or(u64::MAX)),
                home_of(directory),
            ),
        }
    }

    pub fn call(&mut self, operation: Operation) -> impl Future<Output = Result<Reply>> + use<> {
        self.session.call(self.route(&operation).0, operation)
    }
}

impl Client {
    /// Asks again for as long as the session has too many requests.
    pub(crate) async fn call(&self, operation: Operation) -> Result<Reply> {
        loop {
            let reply = self.after_deferred(|state| state.call(operation.clone())).await;
            match reply.await {
                Err(Errno::NOBUFS) => tokio::time::sleep(PAUSE).await,
                result => return result,
            }
        }
    }

    /// Follows redirects, and asks again after any other EAGAIN, or if the session has too many requests.
    pub(crate) async fn insist(&self, operation: impl Fn(&State) -> Operation) -> Result<Reply> {
        loop {
            let send = |state: &mut State| {
                let operation = operation(state);
                let route = state.route(&operation);
                (route, state.session.call(route.0, operation))
            };
            let is_harmless = |state: &mut State| state.can_overtake(&operation(state));
            let ((shard, home), reply) = self.after_deferred_unless(is_harmless, send).await;
            let is_redirected = || {
                let state = self.state.lock();
                state.route(&operation(&state)).0 != shard
            };
            match reply.await {
                Err(Errno::AGAIN) if is_redirected() => {}
                Err(Errno::AGAIN | Errno::NOBUFS) => tokio::time::sleep(PAUSE).await,
                // Holding a directory that has been removed keeps only its first partition.
                Err(Errno::STALE) if shard != home && !self.state.lock().session.is_dead => {
                    return Err(Errno::NOENT);
                }
                result => return result,
            }
        }
    }

    pub(crate) async fn mutate(&self, change: Change) -> Result<Reply> {
        if let Some(outcome) = self.state.lock().interrupted.outcome(&change) {
            return outcome;
        }
        self.state.lock().deferred.note(&change);
        let takes_names = matches!(change, Change::Remove(_) | Change::Rename(_));
        let reply = self
            .insist(|state| {
                let links =
                    state.session.links.iter().filter(|_| takes_names && state.session.links.len() > 1);
                let sessions = links.map(|(shard, link)| (u32::from(*shard), link.id)).collect();
                Operation::Mutation(Mutation {
                    now: Some(Time::now()),
                    change: Some(change.clone()),
                    sessions,
                })
            })
            .await;
        if is_unobserved() {
            self.tell_kernel_of(&change, reply.as_ref().ok());
        }
        reply
    }
}
