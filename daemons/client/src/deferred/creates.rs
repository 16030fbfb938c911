//! Runs of creates. One that is committed brings spare files, and each later one gives a spare its name.
//!
//! A spare has its place, its token and its write lease already, so it can be written at once. Its name is
//! entrusted to the active server before close returns, so no one process has the only record of a closed file.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use cpfs_layout::limits::{NAME_BYTES, SPARE_FILES};
use cpfs_layout::names;
use cpfs_proto::request::Operation;
use cpfs_proto::{Create, Creation, Entry, FileKind, Inode, Time, Xattr};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};

use super::{Pending, RUN};
use crate::{Client, Found, Result, State};

/// After a claim was refused or recalled. Spares that are made and not used cost more than they save.
const HOLD_OFF: Duration = Duration::from_secs(1);

/// Whether the active server took the name.
pub(super) type Entrusting = Shared<BoxFuture<'static, bool>>;

/// All that a new file's attributes and place depend on, of its create and of its directory.
#[derive(PartialEq)]
pub(crate) struct Template {
    create: Create,
    parent: (u32, u32, Vec<Xattr>),
}

#[derive(Default)]
pub(super) struct Making {
    directory: u64,
    /// How many files of this run were made there, and in the directory before it.
    here: u32,
    before: u32,
    is_in_use: bool,
    held_off: Option<Instant>,
    /// It has a reference to each. The next to be used is last.
    spares: Option<(Template, Vec<u64>)>,
}

impl Making {
    pub fn end_run(&mut self) {
        self.here = 0;
        self.before = 0;
    }

    pub fn end_run_if_paused(&mut self) {
        if !std::mem::take(&mut self.is_in_use) {
            self.end_run();
        }
    }

    pub fn hold_off(&mut self) {
        self.held_off = Some(Instant::now());
        self.end_run();
    }

    fn count(&mut self, directory: u64) {
        if std::mem::replace(&mut self.directory, directory) != directory {
            self.before = std::mem::take(&mut self.here);
        }
        self.here = self.here.saturating_add(1);
        self.is_in_use = true;
    }

    fn is_run(&self) -> bool {
        self.here.max(self.before) >= RUN && self.held_off.is_none_or(|since| since.elapsed() >= HOLD_OFF)
    }

    /// As many as the last directory had, or as many again. So no more are wasted than were used.
    fn expected(&self) -> u32 {
        let expected = self.before.saturating_sub(self.here).max(self.here).min(SPARE_FILES);
        if self.is_run() && expected >= RUN { expected } else { 0 }
    }
}

/// Changes a spare's record as the server will.
pub(super) fn name(spare: &mut Inode, time: Time) {
    spare.links = 1;
    spare.anonymous_of = 0;
    spare.atime = Some(time);
    spare.mtime = Some(time);
    spare.ctime = Some(time);
    spare.birth_time = spare.birth_time.and(Some(time));
}

/// What is to become of a create.
pub(crate) enum Plan {
    Deferred(Found),
    /// A predecessor has deferred it, and given it this inode.
    Done(u64),
    /// With the spares to ask for, if any.
    Commit(Option<(Template, u32)>),
}

impl State {
    fn template(&mut self, create: &Create) -> Option<Template> {
        let Inode { mode, gid, xattrs, .. } = &self.leased(create.directory)?.inode;
        Some(Template {
            create: Create { name: Bytes::new(), ..create.clone() },
            parent: (*mode, *gid, xattrs.clone()),
        })
    }

    /// One whose lease is ending would need another before it could be written.
    fn take_spare(&mut self, create: &Create) -> Option<u64> {
        let template = self.template(create)?;
        let (_, spares) = self.deferred.making.spares.as_ref().filter(|(own, _)| *own == template)?;
        let inode = *spares.last()?;
        self.leased(inode)?.writer.as_mut()?.begin_afresh().then_some(())?;
        self.deferred.making.spares.as_mut()?.1.pop()
    }

    pub fn drop_spares(&mut self) {
        let spares = self.deferred.making.spares.take().into_iter().flat_map(|(_, spares)| spares);
        spares.for_each(|inode| self.release(inode, 1));
    }

    /// Takes over the reply's references.
    pub fn keep_spares(&mut self, template: Option<Template>, spares: &[u64]) {
        // An unused one's lease ends like that of any closed file.
        spares.iter().for_each(|inode| self.adopt_lease(*inode).unwrap_or_default());
        match template {
            Some(template) if !spares.is_empty() && self.has_claim(template.create.directory) => {
                self.drop_spares();
                self.deferred.making.spares = Some((template, spares.iter().rev().copied().collect()));
            }
            asked => {
                asked.inspect(|_| self.deferred.making.hold_off());
                spares.iter().for_each(|inode| self.release(*inode, 1));
            }
        }
    }
}

impl Client {
    pub(crate) async fn plan_create(&self, create: &Create) -> Result<Plan> {
        if !create.write || create.anonymous || FileKind::of_mode(create.mode) != Some(FileKind::File) {
            return Ok(Plan::Commit(None));
        }
        {
            let mut state = self.state.lock();
            if let Some(inode) = state.earlier_deferred() {
                return Ok(Plan::Done(inode));
            }
            state.deferred.making.count(create.directory);
            if let Some(found) = self.defer_create(&mut state, create) {
                return found.map(Plan::Deferred);
            }
        }
        self.after_deferred(|state| {
            if let Some(found) = self.defer_create(state, create) {
                return found.map(Plan::Deferred);
            }
            let count = state.deferred.making.expected();
            let template = state.template(create);
            // Those that it has may only have met another call.
            let has_spares =
                state.deferred.making.spares.as_ref().is_some_and(|(_, spares)| !spares.is_empty());
            let is_claimed = state.deferred.claimed() == create.directory;
            let template = template.filter(|_| count > 0 && !(has_spares && is_claimed));
            if template.is_some() && !is_claimed {
                self.end_claim(state);
            }
            Ok(Plan::Commit(template.map(|template| (template, count))))
        })
        .await
    }

    fn defer_create(&self, state: &mut State, create: &Create) -> Option<Result<Found>> {
        let Create { directory, name: own_name, .. } = create;
        let is_plain = own_name.len() <= NAME_BYTES && names::is_valid(own_name);
        let is_due = is_plain && state.deferred.making.is_run() && state.may_defer(*directory, true);
        if !is_due || state.find(*directory, own_name) != Some(0) {
            return None;
        }
        let Some(inode) = state.take_spare(create) else {
            state.drop_spares();
            return None;
        };
        let now = Time::now();
        let entry = Entry { directory: *directory, name: own_name.clone(), inode };
        state.nodes.entry(inode).and_modify(|node| name(&mut node.inode, now));
        state.deferred.unlinking.end_run();
        let reply = state.call(Operation::Entrust(Creation { entry: Some(entry.clone()), time: Some(now) }));
        let entrusting = Some(reply.map(|reply| reply.is_ok()).boxed().shared());
        self.defer(state, Pending { entry, made: Some(now), entrusting }, now);
        Some(state.found(inode, true))
    }

    /// Before close returns. If the name is lost instead, the file's handles have failed by then.
    pub(crate) async fn secure_name(self: &Arc<Self>, inode: u64) {
        let entrusting = {
            let state = self.state.lock();
            let pending =
                state.deferred.pending.iter().rfind(|it| it.entry.inode == inode && it.made.is_some());
            let Some(pending) = pending else { return };
            pending.entrusting.clone()
        };
        if futures::future::OptionFuture::from(entrusting).await != Some(true) {
            self.after_deferred(|_| ()).await;
        }
    }

    pub(super) fn undo_create(&self, state: &mut State, entry: &Entry) {
        state.break_handles(entry.inode);
        drop(self.kernel.evict_name(entry.directory, entry.name.clone()));
    }
}
