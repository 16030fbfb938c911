//! One walk over a shard's directories: first to fix their layouts, and then to move their files.
//!
//! A directory is marked Listing before it is listed, and any file that comes in out of place takes the
//! mark away. So it becomes Settled only if every file in it has been seen, and a walk that starts again
//! skips what the last one finished.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use cpfs_layout::placement::{Copies, Placed, Plan, Site, footprint};
use cpfs_layout::{GroupId, InodeNumber};
use cpfs_net::files::groups_of;
use cpfs_proto::command::Kind;
use cpfs_proto::{
    ByteRange, DirectoryRecord, FileKind, Goal, Inode, LayoutCopy, RebalanceStage, RebalanceStatus,
    SetDirectories, Settlement,
};
use tokio::sync::watch;
use tokio::task::{JoinSet, yield_now};

use super::relocate::{current, is_same, relocate, staying};
use super::{FILES_AT_ONCE, Mover, Setback};
use crate::replicated::placement::{Directive, Scheme};
use crate::replicated::store::keys;

const DIRECTORIES_PER_PAGE: usize = 64;
const FILES_PER_PAGE: usize = 256;

/// A file that is on its way.
struct Move {
    inode: Inode,
    directory: u64,
    /// Of all its new copies, or none if it only has a copy to catch up.
    bytes: Option<u64>,
}

pub struct Walk {
    mover: Arc<Mover>,
    goal: Goal,
    is_dry: bool,
    status: watch::Sender<RebalanceStatus>,
    scheme: Arc<Scheme>,
    /// The groups as the walk found them, and as its moves have left them.
    before: Site,
    site: Site,
    moves: JoinSet<(Move, Result<(), Setback>)>,
    /// Directories in which something stood in a file's way.
    hindered: BTreeSet<u64>,
    /// Files with several names that have been dealt with.
    linked: BTreeSet<u64>,
    /// For each group, the first reason why a file of its own was left.
    pub problems: BTreeMap<u32, String>,
}

impl Walk {
    pub async fn new(
        mover: Arc<Mover>,
        goal: Goal,
        is_dry: bool,
        status: watch::Sender<RebalanceStatus>,
    ) -> Result<Self, Setback> {
        let (site, scheme) = mover.site().await?;
        let (moves, hindered, linked, problems) = Default::default();
        Ok(Self {
            mover,
            goal,
            is_dry,
            status,
            scheme,
            before: site.clone(),
            site,
            moves,
            hindered,
            linked,
            problems,
        })
    }

    pub async fn run(&mut self) -> Result<(), Setback> {
        let mut next = Some(0);
        while let Some(from) = next {
            next = self.fix_layouts(from).await?;
        }
        if self.goal != Goal::FixLayout {
            self.status.send_modify(|status| status.set_stage(RebalanceStage::Moving));
            self.count_unfinished_moves().await?;
            next = Some(0);
            while let Some(from) = next {
                next = self.move_directories(from).await?;
            }
            self.move_orphans().await?;
        }
        Ok(())
    }

    async fn refresh(&mut self) -> Result<(), Setback> {
        yield_now().await;
        let (site, scheme) = self.mover.site().await?;
        self.site.refresh(site);
        self.scheme = scheme;
        Ok(())
    }

    /// Otherwise more files would be sent to make up for those that are on their way.
    async fn count_unfinished_moves(&mut self) -> Result<(), Setback> {
        let mut next = Some(0);
        while let Some(from) = next {
            yield_now().await;
            let rows = self.mover.context.active.store.rows.read();
            let page = rows.scan(keys::all_behind(from), FILES_PER_PAGE)?;
            next = page.get(FILES_PER_PAGE - 1).map(|(last, _)| last.number(0) + 1);
            for (key, _) in page {
                let inode = rows.get(&keys::inode(key.number(0)))?.unwrap_or_default();
                let bytes = footprint(inode.allocated);
                for copy in inode.copies().iter().filter(|_| inode.is_moving()) {
                    let groups = [groups_of(copy)];
                    let ByteRange { start, end } = copy.missing.unwrap_or_default();
                    match copy.is_leaving {
                        true => self.site.count_move(&groups, &[], bytes),
                        false => self.site.count_move(&[], &groups, bytes.min(end - start)),
                    }
                }
            }
        }
        Ok(())
    }

    /// The next directories, and the number to go on from if there may be more.
    async fn page(&mut self, from: u64) -> Result<(Vec<Directive>, Option<u64>), Setback> {
        self.refresh().await?;
        let rows = self.mover.context.active.store.rows.read();
        let mut directives = Vec::new();
        let page = rows.scan(keys::directories(from), DIRECTORIES_PER_PAGE)?;
        for (key, _) in &page {
            if let Some(directory) = rows.get(&keys::inode(key.number(0)))?
                && rows.get(&keys::volume(directory.volume))?.is_some()
            {
                directives.push(self.scheme.directive(&rows, &self.site, &directory)?);
            }
        }
        Ok((directives, page.get(DIRECTORIES_PER_PAGE - 1).map(|(last, _)| last.number(0) + 1)))
    }

    async fn mark(&self, directives: &[Directive], settlement: Settlement) -> Result<(), Setback> {
        let record = |it: &Directive| (it.rules.directory.0, it.record_as(settlement));
        let records: BTreeMap<u64, DirectoryRecord> = directives.iter().map(record).collect();
        if !self.is_dry && !records.is_empty() {
            self.mover.commit(Kind::SetDirectories(SetDirectories { records })).await?;
        }
        Ok(())
    }

    async fn fix_layouts(&mut self, from: u64) -> Result<Option<u64>, Setback> {
        let (mut directives, next) = self.page(from).await?;
        let count = directives.len() as u64;
        directives.retain(|directive| !directive.is_fixed());
        let fixed: u64 =
            directives.iter_mut().map(|it| u64::from(self.scheme.fix_layout(&self.site, it))).sum();
        self.mark(&directives, Settlement::Unsettled).await?;
        self.status.send_modify(|status| {
            status.directories += count;
            status.fixed_directories += fixed;
        });
        Ok(next)
    }

    async fn move_directories(&mut self, from: u64) -> Result<Option<u64>, Setback> {
        let (mut directives, next) = self.page(from).await?;
        let count = directives.len() as u64;
        let is_due =
            |it: &Directive| !it.is_settled() || it.rules.is_strained(&self.before.within(&it.pools));
        directives.retain(|directive| self.goal == Goal::Drain || is_due(directive));
        // The groups may have changed again since the first stage.
        directives.iter_mut().for_each(|directive| _ = self.scheme.fix_layout(&self.site, directive));
        if self.goal == Goal::Rebalance {
            self.mark(&directives, Settlement::Listing).await?;
        }
        for directive in &directives {
            self.move_files(directive).await?;
            self.status.send_modify(|status| status.listed_directories += 1);
        }
        self.finish_moves(0).await;
        let hindered = std::mem::take(&mut self.hindered);
        directives.retain(|it| self.goal == Goal::Rebalance && !hindered.contains(&it.rules.directory.0));
        self.mark(&directives, Settlement::Settled).await?;
        self.status.send_modify(|status| status.done_directories += count);
        Ok(next)
    }

    async fn move_files(&mut self, directive: &Directive) -> Result<(), Setback> {
        let mut after = Some(0);
        while let Some(cookie) = after {
            self.refresh().await?;
            let Some(directory) = self.mover.context.inode(directive.rules.directory.0)? else { break };
            let listing = self.mover.context.active.store.rows.read().list(&directory, cookie)?;
            after = listing
                .entries
                .last()
                .filter(|_| !listing.complete && listing.goes_on_after == 0)
                .map(|last| last.cookie);
            for entry in listing.entries.iter().filter(|entry| entry.kind == FileKind::File as u32) {
                let shard = InodeNumber(entry.inode).shard().into();
                if let Some(inode) = self.mover.context.inode_on(shard, entry.inode).await? {
                    self.visit(inode, &directive.pools, Some((directive, &entry.name))).await;
                }
            }
        }
        Ok(())
    }

    /// Files that are open and have no name.
    async fn move_orphans(&mut self) -> Result<(), Setback> {
        let active = self.mover.context.active.clone();
        let mut next = Some(0);
        while let Some(from) = next {
            self.refresh().await?;
            let page = active.store.rows.read().scan(keys::orphans(from), FILES_PER_PAGE)?;
            next = page.get(FILES_PER_PAGE - 1).map(|(last, _)| last.number(0) + 1);
            for (number, volume) in page.into_iter().map(|(key, volume)| (key.number(0), volume)) {
                let is_held = active.with(|it| it.is_held(number))?;
                let pools = active.store.rows.read().pools_of(volume)?;
                if let Some(inode) =
                    self.mover.context.inode(number)?.filter(|inode| is_held && inode.layout.is_some())
                {
                    self.visit(inode, &pools, None).await;
                }
            }
        }
        self.finish_moves(0).await;
        Ok(())
    }

    async fn visit(&mut self, inode: Inode, pools: &[String], name: Option<(&Directive, &Bytes)>) {
        let directory = name.map_or(0, |(directive, _)| directive.rules.directory.0);
        let is_retiring =
            inode.groups().any(|id| self.site.get(GroupId(id)).is_some_and(|it| it.is_retiring));
        // Two names of one file may want it in two places, so it moves only if it must.
        let is_free = self.goal == Goal::Rebalance && inode.links == 1;
        let gains = self.goal == Goal::Rebalance
            && name.is_some_and(|(directive, _)| {
                directive.rules.policy.copies() as u64 > inode.charged_copies()
            });
        if !(is_retiring || is_free || gains) {
            return;
        } else if inode.links > 1 && !self.linked.insert(inode.number) {
            self.hindered.insert(directory);
            return;
        }
        let inode = if inode.writers.is_empty() { inode } else { self.mover.settled(inode).await };
        let name =
            name.filter(|(it, _)| is_free || it.rules.policy.copies() as u64 >= inode.charged_copies());
        let held = staying(&inode);
        let plan = self.plan(&inode, pools, name);
        self.hindered.extend((!plan.as_ref().is_ok_and(|plan| plan.is_final)).then_some(directory));
        let wanted = match plan {
            Ok(plan) if is_same(&plan.copies, &held) && !inode.is_behind() => return,
            Ok(plan) => plan.copies,
            Err(setback) => return self.count(Move { inode, directory, bytes: None }, Err(setback)),
        };
        self.site.count_move(&held, &wanted, footprint(inode.allocated));
        let new_copies = wanted.iter().filter(|copy| !current(&inode).contains(copy)).count() as u64;
        let is_moving = !is_same(&held, &wanted) || inode.is_moving();
        let number = inode.number;
        let bytes = is_moving.then_some(new_copies * inode.allocated);
        let file = Move { inode, directory, bytes };
        if self.is_dry {
            return self.count(file, Ok(()));
        }
        self.finish_moves(FILES_AT_ONCE - 1).await;
        let moving = relocate(self.mover.clone(), number, wanted);
        self.moves.spawn(async move { (file, moving.await) });
    }

    fn plan(
        &self,
        inode: &Inode,
        pools: &[String],
        name: Option<(&Directive, &Bytes)>,
    ) -> Result<Plan, Setback> {
        let site = self.site.within(pools);
        let bytes = footprint(inode.allocated);
        // A copy that is behind on a group with no room would stay behind.
        let is_full = |id: &u32| site.get(GroupId(*id)).is_some_and(|it| it.is_up() && it.free_bytes == 0);
        let counts = |copy: &&LayoutCopy| {
            !copy.is_leaving && (name.is_none() || copy.is_current() || !copy.groups.iter().any(is_full))
        };
        let copies: Copies = inode.copies().iter().filter(counts).map(groups_of).collect();
        let stem = name.map_or(&b""[..], |(_, name)| self.scheme.patterns.stem(name));
        let file = Placed { inode: InodeNumber(inode.number), stem, copies: &copies, bytes };
        let plan = match name {
            Some((directive, _)) => directive.rules.replan(&self.before.within(pools), &site, file)?,
            None => Plan { copies: file.evacuate(&site)?, is_final: true },
        };
        // It must be read to be moved, and must not give up a copy that is up for one that is down.
        let down = |groups: &[GroupId]| {
            groups.iter().find(|id| self.site.get(**id).is_some_and(|it| !it.is_up())).copied()
        };

        let all_down =
            |copies: &Copies| copies.iter().map(|copy| down(copy)).collect::<Option<Vec<_>>>()?.pop();
        match all_down(&current(inode)).or_else(|| all_down(&plan.copies)) {
            Some(group) if !is_same(&plan.copies, &copies) => Err(Setback::Down(group.0)),
            _ => Ok(plan),
        }
    }

    async fn finish_moves(&mut self, but: usize) {
        while self.moves.len() > but {
            if let Some(joined) = self.moves.join_next().await {
                let (file, moved) =
                    joined.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()));
                self.count(file, moved);
            }
        }
    }

    fn count(&mut self, Move { inode, directory, bytes }: Move, moved: Result<(), Setback>) {
        match moved {
            Err(Setback::Gone) => {}
            Ok(()) => self.status.send_modify(|status| {
                status.moved_files += u64::from(bytes.is_some());
                status.moved_bytes += bytes.unwrap_or(0);
            }),
            Err(setback) => {
                let problem = format!("cannot move inode {}: {setback}", InodeNumber(inode.number));
                self.hindered.insert(directory);
                inode
                    .groups()
                    .for_each(|group| _ = self.problems.entry(group).or_insert_with(|| problem.clone()));
                self.status.send_modify(|status| {
                    status.left_files += 1;
                    if status.problem.is_empty() {
                        status.problem = problem;
                    }
                });
            }
        }
    }
}
