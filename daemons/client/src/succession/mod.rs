//! One process takes over from another, on the same machine and in the same sessions.
//!
//! 1. The successor rebuilds inodes, handles and locks from the trail. A file that had unsent bytes
//!    fails the handles that could have written them.
//! 2. It attaches, and repeats the mutations that were on their way under their old numbers. The server
//!    carries each out once, and the replies are kept for the calls that asked.
//! 3. Meanwhile it gives up the old write leases as failed, and any that those replies bring, so that the
//!    server fences and recovers their files. Until then it cannot say how long they are, and those who
//!    ask wait.
//! 4. It takes calls, the interrupted ones first.
//!
//! The trail stays true throughout, so a successor that dies at any step is succeeded in the same way.
//! One that comes after the session has ended is a client that has outstayed its lease.

mod calls;
mod recording;
mod trail;

use std::collections::BTreeSet;
use std::io;
use std::mem::{Discriminant, discriminant};
use std::sync::Arc;
use std::time::Duration;

use cpfs_net::{Host, MetaEndpoints};
use cpfs_proto::client_message::Kind;
use cpfs_proto::mutation::Change;
use cpfs_proto::{
    EndWrites, HandleRow, HeldRow, LocksRow, MutationRow, Query, QueryAnswer, Reply, SessionRow, WriteReport,
    WriteRow, WriterRow,
};
use futures::FutureExt;
use futures::future::{BoxFuture, join, join_all};

pub(crate) use self::calls::{Interrupted, current_call};
pub use self::trail::Trail;
use crate::cache::Node;
use crate::handles::Handle;
use crate::link::RETRIED_ERRORS;
use crate::session::{ROOT_SHARD, Session, home_of};
use crate::{Access, Client, Errno, Error, HandleId, Kernel, Options, Result, State};

/// Each process numbers its requests, greetings and handles from a further multiple of this.
const NUMBERS_PER_PROCESS: u64 = 1 << 42;
/// The kernel repeats its calls before any other. One that has not come by now had been answered.
const REPEAT_PATIENCE: Duration = Duration::from_secs(30);
const FILES_PER_MUTATION: usize = 512;

/// What is still to be done in steps 2 and 3.
#[derive(Default)]
pub(crate) struct Inheritance {
    replies: Vec<(u64, Discriminant<Change>, BoxFuture<'static, Result<Reply>>)>,
    leases: BTreeSet<u64>,
    /// From the present streams.
    pub queries: Vec<Query>,
}

impl Inheritance {
    pub fn has_lease(&self, inode: u64) -> bool {
        self.leases.contains(&inode)
    }
}

impl State {
    fn inherit(&mut self, inode: u64, references: u64) -> &mut Node {
        self.short_numbers.insert(inode);
        let node = self.nodes.entry(inode).or_default();
        node.inode.number = inode;
        node.has_pages = true;
        node.references = node.references.saturating_add(references);
        node
    }

    fn inherit_files(&mut self) -> io::Result<()> {
        for (inode, row) in self.session.trail.all::<HeldRow>()? {
            self.inherit(inode, row.references);
        }
        for (id, row) in self.session.trail.all::<HandleRow>()? {
            let node = self.inherit(row.inode, 1);
            if row.write {
                node.writer.get_or_insert_default().handles += 1;
                // The trail does not say which handles append.
                self.note_append(row.inode);
            }
            let has_lost = self.session.trail.get(row.inode).is_some_and(|row: WriterRow| row.has_unsent);
            let handle = Handle {
                error: (row.has_error || (row.write && has_lost)).then_some(Errno::IO),
                is_broken: row.is_broken || (row.write && has_lost),
                call: row.call,
                ..Handle::new(row.inode, Access { read: row.read, write: row.write })
            };
            self.handles.insert(HandleId(id), handle);
            self.interrupted.opened.extend((row.call != 0).then_some((row.call, HandleId(id))));
            self.record_handle(HandleId(id));
        }
        for (inode, row) in self.session.trail.all::<LocksRow>()? {
            self.inherit(inode, 0).locks = Some(Box::new(row.into()));
        }
        for (inode, row) in self.session.trail.all::<WriterRow>()? {
            self.inheritance.leases.extend(row.has_lease.then_some(inode));
            if row.has_unsent {
                tracing::warn!(inode, "the last client died with writes to this file unsent");
            }
            if let Some(writer) = self.nodes.get_mut(&inode).map(|node| node.writer.get_or_insert_default()) {
                let is_owed = row.has_unreported_error || (row.has_unsent && writer.handles == 0);
                writer.unreported = is_owed.then_some(Errno::IO);
            }
            self.record_writer(inode);
        }
        Ok(())
    }

    fn inherit_calls(&mut self) -> io::Result<()> {
        self.interrupted.awaited.extend(self.session.trail.all::<WriteRow>()?.iter().map(|(call, _)| call));
        for (request, row) in self.session.trail.all::<MutationRow>()? {
            let change = row.mutation.as_ref().and_then(|mutation| mutation.change.as_ref());
            let kind = discriminant(change.ok_or_else(|| io::Error::other("a mutation is unknown"))?);
            self.interrupted.awaited.insert(row.call);
            self.inheritance.replies.push((row.call, kind, self.session.repeat(request, row).boxed()));
        }
        Ok(())
    }
}

impl Client {
    /// Step 1, which needs no server. The client must then be [resumed](Self::resume).
    pub fn succeed(
        host: Arc<dyn Host>,
        options: Options,
        kernel: Arc<dyn Kernel>,
        mut trail: Trail,
    ) -> std::result::Result<Arc<Self>, Error> {
        let Some(SessionRow { id: Some(id), predecessors }) = trail.get(0) else {
            return Err(io::Error::other("it names no session").into());
        };
        let predecessors = predecessors.saturating_add(1);
        trail.put(0, &SessionRow { id: Some(id.clone()), predecessors });
        let first_number = predecessors.saturating_mul(NUMBERS_PER_PROCESS);
        let mut state = State::new(Session::new(trail, first_number), &id);
        for (shard, row) in state.session.trail.all::<SessionRow>()? {
            let link = state.session.link(shard as u8);
            link.id = row.id.unwrap_or_default().session;
            link.is_resuming = true;
        }
        state.last_handle = first_number;
        state.inherit_files()?;
        state.inherit_deferred()?;
        state.inherit_calls()?;
        Ok(Self::new(MetaEndpoints::new(&host, &options.meta)?, host, options, kernel, id, state))
    }

    /// Steps 2 and 3. It waits for as long as the metadata service is down.
    pub async fn resume(self: &Arc<Self>) {
        self.start();
        let replies = std::mem::take(&mut self.state.lock().inheritance.replies);
        // A reply may be waiting for a client that is itself waiting for one of our leases.
        let outcomes = replies.into_iter().map(|(call, kind, reply)| async move {
            // The names may have changed by the time that the call comes.
            let outcome = reply.await.map(|reply| Reply { names: Vec::new(), ..reply });
            self.abandon_leases().await;
            (call, kind, outcome)
        });
        for (call, kind, outcome) in join(join_all(outcomes), self.abandon_leases()).await.0 {
            if !outcome.as_ref().is_err_and(|errno| RETRIED_ERRORS.contains(errno)) {
                self.state.lock().interrupted.outcomes.entry(call).or_default().push_back((kind, outcome));
            }
        }
        self.wait_for_lease(ROOT_SHARD).await.ok();
        let client = self.clone();
        self.spawn(async move {
            tokio::time::sleep(REPEAT_PATIENCE).await;
            let mut state = client.state.lock();
            state.interrupted.opened.clear();
            std::mem::take(&mut state.interrupted.awaited)
                .into_iter()
                .for_each(|call| state.finish_call(call));
        });
    }

    async fn abandon_leases(&self) {
        let mut inodes: Vec<_> = {
            let mut state = self.state.lock();
            let State { session, nodes, inheritance, .. } = &mut *state;
            let just_granted =
                nodes.iter().filter(|(inode, node)| node.inode.writers.contains(&session.id_for(**inode)));
            inheritance.leases.extend(just_granted.map(|(inode, _)| inode));
            inheritance.leases.iter().copied().collect()
        };
        inodes.sort_by_key(|inode| home_of(*inode));
        let by_shard = inodes.chunk_by(|one, other| home_of(*one) == home_of(*other));
        for inodes in by_shard.flat_map(|inodes| inodes.chunks(FILES_PER_MUTATION)).collect::<Vec<_>>() {
            let report = |inode: &u64| WriteReport { inode: *inode, written: None, failed: true };
            // It fails only with the session, which ends the leases too.
            self.mutate(Change::EndWrites(EndWrites { reports: inodes.iter().map(report).collect() }))
                .await
                .ok();
        }
        let mut state = self.state.lock();
        for inode in inodes {
            state.inheritance.leases.remove(&inode);
            state.end_read_lease(inode, &*self.kernel);
            state.record_writer(inode);
        }
        let Inheritance { leases, queries, .. } = &mut state.inheritance;
        for Query { id, inode } in
            queries.extract_if(.., |query| !leases.contains(&query.inode)).collect::<Vec<_>>()
        {
            state.session.link(home_of(inode)).send(Kind::Answer(QueryAnswer { id, written: None }));
        }
    }

    /// Makes all that was written durable, and then runs `exit`, which must end the process. The
    /// session stays for a successor. `stop_calls` must see to it that no more calls begin.
    pub async fn leave(self: &Arc<Self>, stop_calls: impl FnOnce(), exit: impl FnOnce()) {
        // Writing a mapping back takes calls.
        let written_back = {
            let mut state = self.state.lock();
            state.is_leaving = true;
            for inode in state.writing.clone() {
                drop(self.pay_mapped_writes(&mut state, inode));
            }
            state.evictions.of_pages()
        };
        join_all(written_back).await;
        self.finish_overlays().await;
        stop_calls();
        loop {
            self.settle_all().await;
            self.after_deferred(|_| ()).await;
            // With the lock held to the end, no call that is under way can get any further.
            let mut state = self.state.lock();
            if state.writing.is_empty() && (state.deferred.is_empty() || state.session.is_dead) {
                state.session.trail.mend();
                return exit();
            }
        }
    }
}
