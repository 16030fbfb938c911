//! From a client's mutation to its proposal, or to a transaction if it spans shards.
//!
//! The reply comes later, in `read_leases.rs`, once the command has been applied.

use cpfs_layout::InodeNumber;
use cpfs_proto::command::Kind;
use cpfs_proto::mutation::Change;
use cpfs_proto::reply::Answer;
use cpfs_proto::{Create, FileKind, Mutation, SessionMutation, Transaction};
use rand::RngExt;
use rand::seq::IteratorRandom;
use rustix::io::Errno;
use tracing::debug;

use super::Coordinator;
use super::parts::call::Call;
use super::parts::effect::{Effect, Order};
use super::parts::placer::{DrawContext, Placed};
use super::requests::{Next, ParkedFor};
use crate::replicated::state::{Reach, Result, require};
use crate::replicated::store::keys;

/// Whether a mutation adds to the state. Deferred creates do too, but have been answered, and are bounded by the
/// inodes that were preallocated.
fn grows_state(mutation: &Mutation) -> bool {
    match &mutation.change {
        Some(Change::Create(_) | Change::Link(_)) => true,
        Some(Change::SetXattr(set)) => set.value.is_some(),
        _ => false,
    }
}

impl Coordinator {
    pub(super) fn mutate(&mut self, call: &Call, mutation: &Mutation) -> Result<Next> {
        let earlier = self.store.rows.read().get(&keys::outcome(call.session, call.request.id))?;
        if let Some(outcome) = earlier {
            // It is a retry. The leader that committed it may have told nobody.
            if !outcome.is_pending {
                self.announce(&outcome, Some(call.id()));
            }
            return Ok(Next::Underway);
        }
        require(!(self.is_disk_full && grows_state(mutation)), Errno::NOSPC)?;
        if matches!(mutation.change, Some(Change::Create(_))) {
            self.require_room_to_hold(call)?;
        }
        if let Some(next) = self.divert_cross_shard(call, mutation)? {
            return Ok(next);
        }
        match &mutation.change {
            Some(Change::BeginWrite(begin)) => self.admit_or_enqueue(call, begin.inode()),
            Some(Change::SetAttributes(set)) if set.size.is_some() || set.mtime.is_some() => {
                self.admit_or_enqueue(call, set.inode())
            }
            Some(Change::Allocate(allocate)) => {
                self.require_room_to_allocate(call, allocate)?;
                self.admit_or_enqueue(call, allocate.inode())
            }
            // `Remove::claims` asks for the directory's delegation.
            Some(Change::Remove(remove)) if remove.claims => {
                self.request_delegation(call, remove.directory());
                self.propose(call, mutation.clone())
            }
            Some(Change::Unlinks(_)) => {
                self.reaper.note_deferred_unlinks();
                self.propose(call, mutation.clone())
            }
            Some(Change::EndWrites(end)) => {
                for report in &end.reports {
                    debug!(session = %call.session, inode = %report.inode(), report.failed, "a write lease is given back");
                }
                self.propose(call, mutation.clone())
            }
            _ => self.propose(call, mutation.clone()),
        }
    }

    /// Draws whatever the mutation needs that is random, and proposes it.
    pub(super) fn propose(&mut self, call: &Call, mutation: Mutation) -> Result<Next> {
        let mut drawn = None;
        let mut bucket = 0;
        let mut preallocated = Vec::new();
        if let Some(Change::Create(create)) = &mutation.change {
            bucket = self.random.random_range(0..InodeNumber::BUCKETS);
            if FileKind::of_mode(create.mode) == Some(FileKind::File) {
                match self.place(call, create)? {
                    Placed::Drawn(place) => {
                        drawn = Some(place);
                        preallocated = self.place_preallocated(call, create)?;
                    }
                    Placed::Nowhere => {}
                    Placed::Unknown => return Ok(Next::Park(ParkedFor::Groups)),
                }
            }
        }
        self.effects.push(Effect::Propose(Kind::Mutate(SessionMutation {
            session: call.session.0,
            request: call.request.id,
            answered_below: call.request.answered_below,
            mutation: Some(Mutation { sessions: Default::default(), ..mutation }),
            drawn,
            bucket,
            spares: preallocated,
        })));
        Ok(Next::Underway)
    }

    /// Redirects or parks a mutation, or orders its transaction. `None` if it is this shard's alone, and can go on.
    fn divert_cross_shard(&mut self, call: &Call, mutation: &Mutation) -> Result<Option<Next>> {
        let change = mutation.change.as_ref().ok_or(Errno::NOSYS)?;
        let reach = Reach::of_change(&self.store.rows.read(), call.volume, change)?;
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
            return Ok(Next::unless_reachable(reach));
        }
        let transaction = Transaction {
            volume: call.volume.0,
            session: call.session.0,
            request: call.request.id,
            answered_below: call.request.answered_below,
            mutation: Some(mutation.clone()),
            ..Transaction::default()
        };
        let bucket = self.random.random_range(0..InodeNumber::BUCKETS);
        debug!(session = %call.session, request = call.request.id, "a request waits for a transaction");
        self.effects.push(Effect::Transact(Order { transaction, home, bucket }));
        Ok(Some(Next::Underway))
    }

    pub(super) fn place(&mut self, call: &Call, create: &Create) -> Result<Placed> {
        let context = DrawContext {
            store: &self.store,
            registry: &self.registry,
            random: &mut self.random,
            now: self.now,
            volume: call.volume,
        };
        self.placer.place(context, create)
    }

    pub(super) fn describe_placement(&mut self, call: &Call, directory: InodeNumber) -> Result<Next> {
        if self.registry.is_awaiting_groups(self.now) {
            return Ok(Next::Park(ParkedFor::Groups));
        }
        Ok(Next::answer(Answer::Placement(self.draw_context(call).describe(directory)?)))
    }

    pub(super) fn draw_context(&mut self, call: &Call) -> DrawContext<'_> {
        DrawContext {
            store: &self.store,
            registry: &self.registry,
            random: &mut self.random,
            now: self.now,
            volume: call.volume,
        }
    }
}
