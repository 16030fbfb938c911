//! Runs of creates. One that is committed brings preallocated inodes, and each later one gives such an inode its
//! name. `parts::deferred` defines the terms.

use cpfs_layout::limits::NAME_BYTES;
use cpfs_layout::{InodeNumber, names};
use cpfs_proto::request::Operation;
use cpfs_proto::{Create, Creation, Entry, Reply, Time};
use futures::FutureExt;

use super::{Found, State};
use crate::current_call::CallNumber;
use crate::failure::Fallible;
use crate::parts::cache::KnownName;
use crate::parts::deferred::{ChangeKind, DeferredChange, Template, name_record};

/// The inodes that a create asks to have preallocated.
pub struct Preallocation {
    pub template: Template,
    pub count: u32,
}

/// What is to become of a create.
pub enum CreatePlan {
    /// It has been deferred.
    Deferred(Found),
    /// A predecessor has deferred it, and given it this inode.
    Inherited(InodeNumber),
    /// The server must commit it.
    Commit(Option<Preallocation>),
}

impl State {
    /// Counts a create of a file for writing, and defers it if that can be done at once.
    pub fn begin_create(&mut self, create: &Create) -> Fallible<Option<CreatePlan>> {
        if let Some(inode) = self.log.earlier_deferred(CallNumber::current()) {
            return Ok(Some(CreatePlan::Inherited(inode)));
        }
        self.runs.count_create(create.directory());
        Ok(self.defer_create(create)?.map(CreatePlan::Deferred))
    }

    /// Decides on a create that has waited until nothing is deferred.
    pub fn plan_create(&mut self, create: &Create) -> Fallible<CreatePlan> {
        if let Some(found) = self.defer_create(create)? {
            return Ok(CreatePlan::Deferred(found));
        }
        let count = self.runs.expected_creates();
        let is_delegated = self.deferred.delegated() == Some(create.directory());
        // With inodes left, this create may have missed deferral only because another call was under way.
        let has_enough = is_delegated && !self.preallocated.is_empty();
        if count == 0 || has_enough {
            return Ok(CreatePlan::Commit(None));
        }
        let Some(template) = self.template(create) else { return Ok(CreatePlan::Commit(None)) };
        if !is_delegated {
            self.end_delegation();
        }
        Ok(CreatePlan::Commit(Some(Preallocation { template, count })))
    }

    /// Gives a preallocated inode the create's name, and stages that. `None` means that it cannot be deferred now.
    fn defer_create(&mut self, create: &Create) -> Fallible<Option<Found>> {
        let directory = create.directory();
        let is_plain = create.name.len() <= NAME_BYTES && names::is_valid(&create.name);
        let is_due = is_plain && self.runs.is_create_run() && self.may_defer(directory, ChangeKind::Create);
        if !is_due || self.find_name(directory, &create.name) != Some(KnownName::Absent) {
            return Ok(None);
        }
        let Some(inode) = self.take_preallocated(create) else {
            self.drop_preallocated();
            return Ok(None);
        };
        let now = Time::now();
        let entry = Entry { directory: directory.0, name: create.name.clone(), inode: inode.0 };
        if let Some(cached) = self.cache.get_mut(inode) {
            cached.anticipate(|record| name_record(record, now));
        }
        self.runs.end_unlinks();
        // `Entrust` stages a create.
        let reply = self.send(Operation::Entrust(Creation { entry: Some(entry.clone()), time: Some(now) }));
        let staging = reply.map(|reply| reply.is_ok()).boxed().shared();
        self.defer(DeferredChange::create(entry, now, Some(staging)), now);
        self.hand_out(inode, true).map(Some)
    }

    fn template(&mut self, create: &Create) -> Option<Template> {
        Some(Template::new(create, self.leased(create.directory())?.record()))
    }

    fn take_preallocated(&mut self, create: &Create) -> Option<InodeNumber> {
        let template = self.template(create)?;
        let inode = self.preallocated.next_for(&template)?;
        // An inode whose write lease is ending would need another before it could be written.
        if self.leased(inode).is_none() || !self.write_back.keep_lease(inode) {
            return None;
        }
        self.preallocated.take_next()
    }

    pub(super) fn drop_preallocated(&mut self) {
        let inodes = self.preallocated.take_all();
        self.release_each(inodes);
    }

    /// Takes over the references to the inodes that a create's reply has preallocated. The create has a template if
    /// it asked for any.
    pub fn keep_preallocated(&mut self, template: Option<Template>, reply: &Reply) {
        for inode in reply.spares() {
            // The lease of an inode that is never used ends like that of any closed file.
            self.adopt_lease(inode).ok();
        }
        match template {
            Some(template) if !reply.spares.is_empty() && self.has_delegation(template.directory()) => {
                self.drop_preallocated();
                self.preallocated.fill(template, reply.spares());
            }
            Some(template) => {
                tracing::debug!(directory = %template.directory(), "a run of creates did not get its delegation");
                self.runs.hold_off();
                self.release_each(reply.spares());
            }
            None => self.release_each(reply.spares()),
        }
    }
}
