//! Verifying and repairing every checksum and all parity.
//!
//! Each server checks and repairs its own blocks, and sends only checksums, which XOR to zero for each parity that is
//! right. A stripe where they do not may only have a delta in flight, so its first parity server then makes an exact
//! check. If the stripe really disagrees with its parity while every block matches its checksum, it is reported and
//! left as it is. With several parities the report names the server whose block is the odd one out.

use std::collections::BTreeMap;
use std::time::Duration;

use cpfs_layout::bands::{self, STRIPE_BANDS};
use cpfs_layout::parity::checksums_agree;
use cpfs_layout::stripe::StripeMap;
use cpfs_layout::{Code, GroupId, InodeNumber, Role};
use cpfs_net::striping::files::current_copies;
use cpfs_net::striping::{Answers, DataError};
use cpfs_proto::data_request::Operation;
use cpfs_proto::shard_task::Kind as Task;
use cpfs_proto::{CheckParity, Finding, Inode, Phase, ReadSums, Refusal, ScrubTask, Sums, Survey};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep};

use super::files::{finding, outdate, read_page};
use super::reports::{Reporter, Tracker};
use super::small_files::without_sound_small_files;
use crate::failure::Failure;
use crate::leader::LeaderContext;
use crate::replicated::state::writers;
use crate::tasks::jobs::{ask_groups, sound_end};
use crate::tasks::shards::Emitter;

const STRIPES_PER_STEP: u64 = 64;
const FILES_AT_ONCE: usize = 4;
/// A file that is being truncated or recovered is tried again after this long, until the timeout.
const BUSY_PAUSE: Duration = Duration::from_millis(50);
const BUSY_TIMEOUT: Duration = Duration::from_secs(30);

/// The result of scrubbing one file.
#[derive(Default)]
pub(super) struct Tally {
    pub repaired_blocks: u64,
    /// The stripes that parity could not repair.
    damaged_stripes: u64,
    /// Those of them in which no block fails its checksum.
    disagreeing_stripes: u64,
    /// By group and role, how many of those have that server's block as the odd one out.
    odd_ones_out: BTreeMap<(GroupId, u32), u64>,
    pub findings: Vec<Finding>,
}

/// The part of one copy that one group has.
#[derive(Clone, Copy)]
struct Share<'a> {
    map: &'a StripeMap,
    /// The group's place among the copy's groups.
    position: usize,
}

/// The result of one step through a share.
enum Step {
    /// The share goes on from this stripe.
    More(u64),
    Done,
    Busy,
    Failed(String),
}

impl Share<'_> {
    fn group(self) -> GroupId {
        self.map.groups()[self.position]
    }
}

pub async fn scrub(reporter: Reporter) -> Result<Reporter, Failure> {
    scrub_groups(reporter, None).await
}

/// Scrubs one group, or all.
pub(super) async fn scrub_groups(mut reporter: Reporter, only: Option<GroupId>) -> Result<Reporter, Failure> {
    let task = Task::Scrub(ScrubTask { group: only.map(|group| group.0) });
    reporter.on_each_shard("verifying and repairing", task).await?;
    Ok(reporter)
}

/// This shard's share of a scrub.
pub async fn scrub_here(
    context: LeaderContext,
    emitter: Emitter,
    only: Option<GroupId>,
) -> Result<(), Failure> {
    let mut tracker = Tracker::new(emitter);
    let mut next = Some(0);
    while let Some(from) = next {
        let page = read_page(&context.rows(), from)?;
        next = page.next;
        let count = page.inodes.len();
        let rest = without_sound_small_files(&context, page.inodes, only).await?;
        tracker.advance(count - rest.len()).await;
        let scrubs: Vec<_> = rest.into_iter().map(|inode| scrub_file(&context, inode, only, 0)).collect();
        let mut tallies = stream::iter(scrubs).buffer_unordered(FILES_AT_ONCE);
        while let Some(tally) = tallies.try_next().await? {
            tracker.add_repaired_blocks(tally.repaired_blocks);
            tracker.add_findings(tally.findings);
            tracker.advance(1).await;
        }
    }
    tracker.report().await;
    Ok(())
}

/// Scrubs a file's current copies, on one group or on all. After each step it rests `rest` times as long as the step
/// took.
pub(super) async fn scrub_file(
    context: &LeaderContext,
    inode: Inode,
    only: Option<GroupId>,
    rest: u32,
) -> Result<Tally, Failure> {
    let mut tally = Tally::default();
    let number = inode.number();
    let copies = match current_copies(&inode) {
        Ok(copies) => copies,
        Err(_) if inode.layout.is_none() => return Ok(tally),
        Err(unknown) => {
            tally.findings.push(finding(number, format!("was not checked: {unknown}")));
            return Ok(tally);
        }
    };
    let mut damaged_copies = Vec::new();
    let mut has_sound_copy = false;
    for copy in &copies {
        let damaged_before = tally.damaged_stripes;
        let findings_before = tally.findings.len();
        for position in 0..copy.map.groups().len() {
            let share = Share { map: &copy.map, position };
            if only.is_none_or(|only| only == share.group()) {
                scrub_share(context, number, share, rest, &mut tally).await?;
            }
        }
        let is_wholly_checked = only.is_none() && tally.findings.len() == findings_before;
        if tally.damaged_stripes > damaged_before {
            damaged_copies.push(copy);
        } else if is_wholly_checked {
            has_sound_copy = true;
        }
    }
    if damaged_copies.is_empty() {
        return Ok(tally);
    }

    // A damaged copy is filled again from one that has just been found sound.
    let mut repaired = has_sound_copy;
    if has_sound_copy {
        for damaged in damaged_copies {
            repaired &= outdate(context, number, |copy| copy.map == damaged.map).await?;
        }
    }
    let count = tally.damaged_stripes;
    let problem = if repaired {
        format!("had {count} damaged stripes in a copy, which is being made again")
    } else if !tally.odd_ones_out.is_empty() {
        let name =
            |((group, role), stripes): (&(GroupId, u32), &u64)| format!("data-{group}-{role} in {stripes}");
        let servers: Vec<_> = tally.odd_ones_out.iter().map(name).collect();
        format!(
            "is damaged: {count} of its stripes disagree with their parity or cannot be repaired; the wrong block is on {}",
            servers.join(", and on ")
        )
    } else if tally.disagreeing_stripes == count {
        format!(
            "is damaged: {count} of its stripes disagree with their parity, and no checksum tells which is wrong"
        )
    } else {
        format!("is damaged: {count} of its stripes cannot be repaired")
    };
    tally.findings.push(Finding { repaired, ..finding(number, problem) });
    Ok(tally)
}

/// Scrubs a share, for as long as its file has a name and its copy is current.
async fn scrub_share(
    context: &LeaderContext,
    number: InodeNumber,
    share: Share<'_>,
    rest: u32,
    tally: &mut Tally,
) -> Result<(), Failure> {
    let group = share.group();
    let has_copy = |inode: &Inode| {
        current_copies(inode).is_ok_and(|copies| copies.iter().any(|copy| copy.map == *share.map))
    };
    let mut stripe = 0;
    let mut progressed = Instant::now();
    let reason = loop {
        let Some(inode) = context.inode(number)? else { return Ok(()) };
        if inode.links == 0 || !has_copy(&inode) {
            return Ok(());
        }
        let began = Instant::now();
        let phase = context.phase(group)?;
        let step = if inode.written_end == 0 && inode.writers.is_empty() {
            Step::Done
        } else if phase != Phase::Ready {
            Step::Failed(format!("group {group} is {phase}"))
        } else {
            match take_step(context, &inode, share, stripe, tally).await {
                Ok(step) => step,
                Err(error) if error.refusal == Refusal::Fenced => Step::Busy,
                Err(error) => Step::Failed(error.to_string()),
            }
        };
        if rest > 0 && matches!(step, Step::More(_) | Step::Done) {
            sleep(began.elapsed() * rest).await;
        }
        match step {
            Step::More(next) => {
                stripe = next;
                progressed = Instant::now();
            }
            Step::Done => return Ok(()),
            Step::Busy if progressed.elapsed() < BUSY_TIMEOUT => sleep(BUSY_PAUSE).await,
            Step::Busy => break "it stayed busy; see `cpfs fsck`".to_owned(),
            Step::Failed(reason) => break reason,
        }
    };
    tally.findings.push(finding(number, format!("was not checked: {reason}")));
    Ok(())
}

/// Checks up to [`STRIPES_PER_STEP`] of a share's stripes.
async fn take_step(
    context: &LeaderContext,
    inode: &Inode,
    share: Share<'_>,
    first_stripe: u64,
    tally: &mut Tally,
) -> Result<Step, DataError> {
    if inode.clearing.is_some() || writers::has_lost(inode) {
        return Ok(Step::Busy);
    }
    let links = context.data_links();
    let group = share.group();
    let code = share.map.code();
    let stored_as = share.map.inode();
    let lease_generation = inode.lease_generation;
    let file_stripes =
        checked_end(context, inode, stored_as, group).await?.div_ceil(share.map.stripe_bytes());
    let end = share.map.stripes_before(share.position, file_stripes);
    let stripes = end.saturating_sub(first_stripe).min(STRIPES_PER_STEP);
    let request = ReadSums { inode: stored_as.0, first_stripe, stripes: stripes as u32, lease_generation };
    let answers = links.ask_all(group, Operation::ReadSums(request)).await?;
    if answers.absent.is_some() {
        return Ok(Step::Failed(format!("group {group} is Degraded")));
    }
    let members: Vec<_> = answers.replies().map(|reply| reply.sums.clone().unwrap_or_default()).collect();
    tally.repaired_blocks += repaired_blocks(&answers);

    // These are counted only if the whole step succeeds, since it may be taken again.
    let mut damaged_stripes = 0;
    let mut disagreeing_stripes = 0;
    let mut wrong_roles = Vec::new();
    for (index, stripe) in (first_stripe..first_stripe + stripes).enumerate() {
        if members.iter().any(|member| member.damaged.contains(&stripe)) {
            damaged_stripes += 1;
        } else if !parity_matches(code, &members, index) {
            let check = Operation::CheckParity(CheckParity { inode: stored_as.0, stripe, lease_generation });
            let (parity_server, _) = share.map.rotation().parity(stripe);
            let plan = |absent: Option<Role>| match absent {
                None => vec![(parity_server, check.clone(), Vec::new())],
                Some(_) => Vec::new(),
            };
            match links.call(group, plan).await {
                Err(error) if error.refusal == Refusal::Damaged => disagreeing_stripes += 1,
                answers => {
                    let answers = answers?;
                    tally.repaired_blocks += repaired_blocks(&answers);
                    for reply in answers.replies().filter(|reply| !reply.wrong_roles.is_empty()) {
                        disagreeing_stripes += 1;
                        wrong_roles.extend(&reply.wrong_roles);
                    }
                }
            }
        }
    }
    // A sparse file can be poisoned for terabytes, which there is no use in reading.
    let passed_end =
        lost_until(code, &members).clamp(first_stripe + stripes, end.max(first_stripe + stripes));
    tally.damaged_stripes += damaged_stripes + disagreeing_stripes + (passed_end - first_stripe - stripes);
    tally.disagreeing_stripes += disagreeing_stripes;
    for role in wrong_roles {
        *tally.odd_ones_out.entry((group, role)).or_default() += 1;
    }

    let Some(next_with_data) = members.iter().filter_map(|sums| sums.next_stripe).min() else {
        return Ok(Step::Done);
    };
    let next = next_with_data.max(passed_end);
    Ok(if next < end { Step::More(next) } else { Step::Done })
}

/// How far to check a file. It can keep its lease for weeks, so its record may not say how far it goes.
async fn checked_end(
    context: &LeaderContext,
    inode: &Inode,
    stored_as: InodeNumber,
    group: GroupId,
) -> Result<u64, DataError> {
    if inode.writers.is_empty() {
        return Ok(inode.written_end);
    }
    // A survey lists the extents that a server has, with each file's state.
    let survey = Survey { spans: vec![bands::header(stored_as).into()] };
    let answers = ask_groups(context.data_links(), &[group], Operation::Survey(survey)).await?;
    let inventories = answers.iter().flat_map(Answers::replies).flat_map(|reply| &reply.inventory);
    let files = inventories.flat_map(|inventory| &inventory.files);
    Ok(sound_end(inode, files.filter_map(|file| file.state)))
}

/// The stripe up to which more than m servers are wholly poisoned, so that nothing can be repaired.
fn lost_until(code: Code, members: &[Sums]) -> u64 {
    let mut ends: Vec<_> = members.iter().map(|member| member.poisoned_until).collect();
    ends.sort_unstable();
    ends.into_iter().nth_back(code.parity()).unwrap_or(0)
}

fn repaired_blocks(answers: &Answers) -> u64 {
    answers.replies().map(|reply| u64::from(reply.repaired_blocks)).sum()
}

/// Whether the checksums agree in each band of a stripe. `stripe` counts from the first that was asked for.
fn parity_matches(code: Code, members: &[Sums], stripe: usize) -> bool {
    let per_stripe = STRIPE_BANDS as usize * code.parity();
    let mut equations = stripe * per_stripe..(stripe + 1) * per_stripe;
    equations.all(|equation| checksums_agree(members.iter().map(|member| member.sums.get(equation).copied())))
}
