//! One walk over a shard's directories: first to fix their layouts, and then to move their files.
//!
//! To *fix* a directory's layout is to give it the hash ranges for the present groups. A rebalance then takes these
//! steps for each directory:
//!
//! 1. Mark it Listing. Any file that comes in out of place takes the mark away.
//! 2. List it, and move each file that is out of place.
//! 3. Mark it Settled, if it is still Listing and no file was left.
//!
//! So it becomes Settled only if every file in it has been seen, and a walk that starts again skips what the last one
//! finished. A drain takes only step 2, and only for the files on retiring groups.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use cpfs_layout::placement::{Copies, Placed, Plan, Site, footprint_under};
use cpfs_layout::{GroupId, InodeNumber, VolumeNumber};
use cpfs_net::striping::files::groups_of;
use cpfs_proto::command::Kind;
use cpfs_proto::{
    ByteRange, FileKind, Goal, Inode, LayoutCopy, RebalanceStage, RebalanceStatus, SetDirectories, Settlement,
};
use tokio::sync::watch;
use tokio::task::{JoinSet, yield_now};

use super::error::MoveError;
use super::mover::{FILES_AT_ONCE, FILES_PER_PAGE, Mover, next_page};
use super::relocate::{current, is_same, record_after_recall, relocate, staying};
use crate::replicated::placement::{DirectoryPlacement, HashSettings};
use crate::replicated::store::keys;
use crate::tasks::shards;

const DIRECTORIES_PER_PAGE: usize = 64;

/// For each group's number, the first reason why a file of that group was left where it is.
pub type Problems = BTreeMap<u32, String>;

/// A name by which the walk found a file.
#[derive(Clone, Copy)]
struct Name<'a> {
    directory: &'a DirectoryPlacement,
    name: &'a [u8],
}

/// A file that is on its way.
struct Move {
    inode: Inode,
    /// The directory that it was found in. An orphan has none.
    directory: Option<InodeNumber>,
    /// The size of all its new copies, or `None` if it only has a copy to catch up.
    bytes: Option<u64>,
}

/// One page of a shard's directories.
struct Page {
    directories: Vec<DirectoryPlacement>,
    /// The number to go on from, if there may be more.
    next: Option<u64>,
}

/// A walk in progress. A dry one commits nothing, and only counts.
pub struct Walk {
    mover: Mover,
    goal: Goal,
    is_dry: bool,
    status: watch::Sender<RebalanceStatus>,
    settings: Arc<HashSettings>,
    /// The groups as the walk found them.
    site_before: Site,
    /// The groups as the walk's moves have left them.
    site: Site,
    /// There are at most [`FILES_AT_ONCE`], and none when a directory is marked Settled.
    moves: JoinSet<(Move, Result<(), MoveError>)>,
    /// The directories of this page in which a file may still be out of place.
    unsettled: BTreeSet<InodeNumber>,
    /// The files with several names that have been dealt with.
    seen_links: BTreeSet<InodeNumber>,
    problems: Problems,
}

impl Name<'_> {
    /// How many copies the directory's policy asks for.
    fn policy_copies(self) -> u64 {
        self.directory.rules.policy.copies() as u64
    }
}

impl Walk {
    pub async fn new(
        mover: Mover,
        goal: Goal,
        is_dry: bool,
        status: watch::Sender<RebalanceStatus>,
    ) -> Result<Self, MoveError> {
        let (site, settings) = mover.site().await?;
        Ok(Self {
            mover,
            goal,
            is_dry,
            status,
            settings,
            site_before: site.clone(),
            site,
            moves: JoinSet::new(),
            unsettled: BTreeSet::new(),
            seen_links: BTreeSet::new(),
            problems: Problems::new(),
        })
    }

    pub async fn run(mut self) -> Result<Problems, MoveError> {
        tracing::debug!(goal = ?self.goal, self.is_dry, "fixing the directories' layouts");
        let mut next = Some(0);
        while let Some(from) = next {
            let page = self.read_page(from).await?;
            self.fix_layouts(page.directories).await?;
            next = page.next;
        }
        if self.goal == Goal::FixLayout {
            return Ok(self.problems);
        }

        tracing::debug!(goal = ?self.goal, self.is_dry, "moving files");
        self.status.send_modify(|status| status.set_stage(RebalanceStage::Moving));
        self.count_unfinished_moves().await?;
        let mut next = Some(0);
        while let Some(from) = next {
            let page = self.read_page(from).await?;
            self.move_directories(page.directories).await?;
            next = page.next;
        }
        self.move_orphans().await?;
        Ok(self.problems)
    }

    /// Yields, and takes in the groups' and the settings' latest state.
    async fn refresh(&mut self) -> Result<(), MoveError> {
        yield_now().await;
        let (site, settings) = self.mover.site().await?;
        self.site.refresh(site);
        self.settings = settings;
        Ok(())
    }

    /// Counts the moves that began before this walk. Otherwise more files would be sent to make up for those.
    async fn count_unfinished_moves(&mut self) -> Result<(), MoveError> {
        let mut next = Some(0);
        while let Some(from) = next {
            yield_now().await;
            let context = self.mover.context();
            let page = context
                .read(move |rows| rows.scan_touching_inodes(keys::all_behind(from), FILES_PER_PAGE))
                .await?;
            let rows = context.rows();
            next = next_page(&page, FILES_PER_PAGE);
            for (key, _) in page {
                let inode = rows.get(&keys::inode(key.inode()))?.unwrap_or_default();
                if !inode.is_moving() {
                    continue;
                }
                let bytes = self.footprint(&inode);
                for copy in inode.copies() {
                    let groups = [groups_of(copy)];
                    if copy.is_leaving {
                        self.site.count_move(&groups, &[], bytes);
                    } else {
                        let ByteRange { start, end } = copy.missing.unwrap_or_default();
                        self.site.count_move(&[], &groups, bytes.min(end - start));
                    }
                }
            }
        }
        Ok(())
    }

    /// It leaves out the directories of deleted volumes.
    async fn read_page(&mut self, from: u64) -> Result<Page, MoveError> {
        self.refresh().await?;
        let context = self.mover.context();
        let page = context
            .read(move |rows| rows.scan_touching_inodes(keys::directories(from), DIRECTORIES_PER_PAGE))
            .await?;
        let rows = context.rows();
        let mut directories = Vec::new();
        for (key, _) in &page {
            if let Some(directory) = rows.get(&keys::inode(key.inode()))?
                && rows.get(&keys::volume(directory.volume()))?.is_some()
            {
                directories.push(self.settings.placement_of(&rows, &self.site, &directory)?);
            }
        }
        Ok(Page { directories, next: next_page(&page, DIRECTORIES_PER_PAGE) })
    }

    /// Commits the directories' ranges, with a mark.
    async fn mark(
        &self,
        directories: &[DirectoryPlacement],
        settlement: Settlement,
    ) -> Result<(), MoveError> {
        if self.is_dry || directories.is_empty() {
            return Ok(());
        }
        let mut records = BTreeMap::new();
        for directory in directories {
            records.insert(directory.rules.directory.0, directory.record_as(settlement));
        }
        self.mover.commit(Kind::SetDirectories(SetDirectories { records })).await?;
        Ok(())
    }

    async fn fix_layouts(&mut self, mut directories: Vec<DirectoryPlacement>) -> Result<(), MoveError> {
        let count = directories.len() as u64;
        directories.retain(|directory| !directory.is_fixed());
        let mut fixed = 0;
        for directory in &mut directories {
            if self.settings.fix_layout(&self.site, directory) {
                fixed += 1;
            }
        }
        self.mark(&directories, Settlement::Unsettled).await?;
        self.status.send_modify(|status| {
            status.directories += count;
            status.fixed_directories += fixed;
        });
        Ok(())
    }

    async fn move_directories(&mut self, mut directories: Vec<DirectoryPlacement>) -> Result<(), MoveError> {
        let count = directories.len() as u64;
        if self.goal != Goal::Drain {
            directories.retain(|directory| {
                !directory.is_settled()
                    || directory.rules.is_strained(&self.site_before.within(&directory.pools))
            });
        }
        // The groups may have changed again since the layouts were fixed.
        for directory in &mut directories {
            self.settings.fix_layout(&self.site, directory);
        }

        // Step 1.
        if self.goal == Goal::Rebalance {
            self.mark(&directories, Settlement::Listing).await?;
        }

        // Step 2.
        for directory in &directories {
            self.move_files(directory).await?;
            self.status.send_modify(|status| status.listed_directories += 1);
        }
        self.await_moves(0).await;

        // Step 3.
        let unsettled = std::mem::take(&mut self.unsettled);
        if self.goal == Goal::Rebalance {
            directories.retain(|directory| !unsettled.contains(&directory.rules.directory));
            self.mark(&directories, Settlement::Settled).await?;
        }
        self.status.send_modify(|status| status.done_directories += count);
        Ok(())
    }

    /// Visits the files in this shard's partition of a directory.
    async fn move_files(&mut self, directory: &DirectoryPlacement) -> Result<(), MoveError> {
        let mut next = Some(0);
        while let Some(cookie) = next {
            self.refresh().await?;
            let Some(partition) = self.mover.context().load_inode(directory.rules.directory).await? else {
                break;
            };
            let listing = self.mover.context().read(move |rows| rows.list(&partition, cookie)).await?;
            let is_end_of_partition = listing.complete || listing.goes_on_after != 0;
            next = if is_end_of_partition { None } else { listing.entries.last().map(|last| last.cookie) };
            for entry in listing.entries.iter().filter(|entry| entry.kind == FileKind::File as u32) {
                let shard = entry.inode().shard().into();
                if let Some(inode) = shards::inode_on(self.mover.context(), shard, entry.inode()).await? {
                    self.visit(inode, &directory.pools, Some(Name { directory, name: &entry.name })).await;
                }
            }
        }
        Ok(())
    }

    /// Visits the files that are open and have no name.
    async fn move_orphans(&mut self) -> Result<(), MoveError> {
        let context = self.mover.context().clone();
        let mut next = Some(0);
        while let Some(from) = next {
            self.refresh().await?;
            let page = context
                .read(move |rows| rows.scan_touching_inodes(keys::orphans(from), FILES_PER_PAGE))
                .await?;
            next = next_page(&page, FILES_PER_PAGE);
            for (key, volume) in page {
                let is_held = context.with_coordinator(|coordinator| coordinator.is_held(key.inode()))?;
                let pools = context.rows().pools_of(VolumeNumber(volume))?;
                if let Some(inode) = context.inode(key.inode())?
                    && is_held
                    && inode.layout.is_some()
                {
                    self.visit(inode, &pools, None).await;
                }
            }
        }
        self.await_moves(0).await;
        Ok(())
    }

    /// Starts to move a file, if it is out of place.
    async fn visit(&mut self, inode: Inode, pools: &[String], name: Option<Name<'_>>) {
        let directory = name.map(|name| name.directory.rules.directory);
        let is_rebalance = self.goal == Goal::Rebalance;
        let is_on_retiring_group =
            inode.groups().any(|id| self.site.get(GroupId(id)).is_some_and(|group| group.is_retiring));
        // Two names of one file may want it in two places, so such a file moves only if it must.
        let may_move_freely = is_rebalance && inode.links == 1;
        let gains_copies =
            is_rebalance && name.is_some_and(|name| name.policy_copies() > inode.charged_copies());
        if !(is_on_retiring_group || may_move_freely || gains_copies) {
            return;
        }
        if inode.links > 1 && !self.seen_links.insert(inode.number()) {
            self.leave_unsettled(directory);
            return;
        }
        let inode =
            if inode.writers.is_empty() { inode } else { record_after_recall(&self.mover, inode).await };

        // A file that moves only because it must does not lose copies to its directory's policy.
        let ruling_name = match name {
            Some(name) if may_move_freely || name.policy_copies() >= inode.charged_copies() => Some(name),
            _ => None,
        };
        let held = staying(&inode);
        let plan = match self.plan(&inode, pools, ruling_name) {
            Ok(plan) => plan,
            Err(error) => return self.count_left(&inode, directory, error),
        };
        if !plan.is_final {
            self.leave_unsettled(directory);
        }
        let wanted = plan.copies;
        if is_same(&wanted, &held) && !inode.is_behind() {
            return;
        }

        self.site.count_move(&held, &wanted, self.footprint(&inode));
        let is_moving = !is_same(&held, &wanted) || inode.is_moving();
        let new_copies = wanted.iter().filter(|copy| !current(&inode).contains(copy)).count() as u64;
        let bytes = if is_moving { Some(new_copies * inode.allocated) } else { None };
        let file = Move { inode, directory, bytes };
        if self.is_dry {
            return self.count(file, Ok(()));
        }
        self.await_moves(FILES_AT_ONCE - 1).await;
        let moving = relocate(self.mover.clone(), file.inode.number(), wanted);
        self.moves.spawn(async move { (file, moving.await) });
        debug_assert!(self.moves.len() <= FILES_AT_ONCE);
    }

    /// Chooses a file's groups by the rules of the name's directory. With no name, it only leaves retiring groups.
    fn plan(&self, inode: &Inode, pools: &[String], name: Option<Name<'_>>) -> Result<Plan, MoveError> {
        let site = self.site.within(pools);
        // A copy that is behind on a group with no room would stay behind.
        let is_full =
            |id: &u32| site.get(GroupId(*id)).is_some_and(|group| group.is_up() && group.free_bytes == 0);
        let counts = |copy: &&LayoutCopy| {
            !copy.is_leaving && (name.is_none() || copy.is_current() || !copy.groups.iter().any(is_full))
        };
        let copies: Copies = inode.copies().iter().filter(counts).map(groups_of).collect();
        let stem = name.map_or(&b""[..], |name| self.settings.patterns.stem(name.name));
        let file = Placed { inode: inode.number(), stem, copies: &copies, bytes: self.footprint(inode) };
        let codes = &self.settings.codes;
        let plan = match name {
            Some(name) => codes.replan(
                &name.directory.rules,
                &self.site_before.within(pools),
                &site,
                file,
                inode.size,
            )?,
            None => Plan { copies: codes.evacuate(&site, file, inode.size)?, is_final: true },
        };
        // A file must be read to be moved, and must not give up a copy that is up for one that is down.
        match self.blocking_group(&current(inode)).or_else(|| self.blocking_group(&plan.copies)) {
            Some(group) if !is_same(&plan.copies, &copies) => Err(MoveError::Down(group)),
            _ => Ok(plan),
        }
    }

    /// What one copy of a file takes, under the code of its first.
    fn footprint(&self, inode: &Inode) -> u64 {
        let code = inode.groups().next().map(|first| self.settings.codes.of(GroupId(first)));
        footprint_under(code.unwrap_or_default(), inode.allocated)
    }

    /// If every copy has a group that is down, returns the last copy's.
    fn blocking_group(&self, copies: &Copies) -> Option<GroupId> {
        let is_down = |id: &GroupId| self.site.get(*id).is_some_and(|group| !group.is_up());
        let mut last = None;
        for groups in copies {
            let down = groups.iter().copied().find(is_down)?;
            last = Some(down);
        }
        last
    }

    /// Waits until at most `most` moves are under way.
    async fn await_moves(&mut self, most: usize) {
        while self.moves.len() > most {
            match self.moves.join_next().await {
                Some(Ok((file, moved))) => self.count(file, moved),
                Some(Err(error)) => std::panic::resume_unwind(error.into_panic()),
                None => {}
            }
        }
    }

    fn count(&mut self, file: Move, moved: Result<(), MoveError>) {
        match moved {
            Ok(()) => self.status.send_modify(|status| {
                if let Some(bytes) = file.bytes {
                    status.moved_files += 1;
                    status.moved_bytes += bytes;
                }
            }),
            Err(MoveError::Gone) => {}
            Err(error) => self.count_left(&file.inode, file.directory, error),
        }
    }

    /// Counts a file that had to be left where it is.
    fn count_left(&mut self, inode: &Inode, directory: Option<InodeNumber>, error: MoveError) {
        let problem = format!("cannot move inode {}: {error}", inode.number());
        tracing::debug!("{problem}");
        self.leave_unsettled(directory);
        for group in inode.groups() {
            self.problems.entry(group).or_insert_with(|| problem.clone());
        }
        self.status.send_modify(|status| {
            status.left_files += 1;
            if status.problem.is_empty() {
                status.problem = problem;
            }
        });
    }

    fn leave_unsettled(&mut self, directory: Option<InodeNumber>) {
        if let Some(directory) = directory {
            self.unsettled.insert(directory);
        }
    }
}
