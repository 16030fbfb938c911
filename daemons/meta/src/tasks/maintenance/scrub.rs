//! Verifying and repairing every checksum and all parity.
//!
//! Each server checks and repairs its own blocks, and sends only their checksums, which XOR to zero
//! where parity is right. A stripe where they do not may only have a delta in flight, so its parity
//! server then makes an exact check.

use std::sync::Arc;
use std::time::Duration;

use cpfs_layout::bands::{self, STRIPE_BANDS};
use cpfs_layout::stripe::{Rotation, STRIPE_BYTES, StripeMap};
use cpfs_layout::{GroupId, InodeNumber};
use cpfs_net::files::{CopyMap, current_copies};
use cpfs_net::{Answers, DataError};
use cpfs_proto::data_request::Operation;
use cpfs_proto::shard_task::Kind as Task;
use cpfs_proto::{CheckParity, Finding, Inode, Phase, ReadSums, Refusal, ScrubTask, Sums, Survey};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep};

use super::{LeaderContext, Reporter, Tracker, finding, page};
use crate::failure::Failure;
use crate::replicated::state::LOST_WRITER;
use crate::tasks::jobs::{ask_groups, sound_end};

const STRIPES_PER_STEP: u64 = 64;
const FILES_AT_ONCE: usize = 4;
/// For a file that is being truncated or recovered.
const BUSY_PAUSE: Duration = Duration::from_millis(50);
const BUSY_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Tally {
    pub repaired_blocks: u64,
    damaged_stripes: u64,
    pub findings: Vec<Finding>,
}

/// What one step did.
enum Step {
    /// With the stripe to go on from, if there is more.
    Checked(Option<u64>),
    Busy,
    Failed(String),
}

pub async fn scrub(reporter: Reporter) -> Result<Reporter, Failure> {
    scrub_groups(reporter, None).await
}

/// Scrubs one group, or all.
pub(super) async fn scrub_groups(mut reporter: Reporter, group: Option<u32>) -> Result<Reporter, Failure> {
    reporter
        .on_each_shard("verifying and repairing", Task::Scrub(ScrubTask { group }))
        .await
        .map(|()| reporter)
}

pub async fn scrub_here(
    context: LeaderContext,
    mut tracker: Tracker,
    only: Option<u32>,
) -> Result<(), Failure> {
    let context = Arc::new(context);
    let mut next = Some(0);
    while let Some(from) = next {
        let inodes;
        (inodes, next) = page(&context.active.store.rows.read(), from)?;
        let scrubs: Vec<_> =
            inodes.into_iter().map(|inode| scrub_file(context.clone(), inode, only, 0)).collect();
        let mut tallies = stream::iter(scrubs).buffer_unordered(FILES_AT_ONCE);
        while let Some(tally) = tallies.try_next().await? {
            tracker.progress.repaired_blocks += tally.repaired_blocks;
            tracker.progress.findings.extend(tally.findings);
            tracker.advance(1).await;
        }
    }
    tracker.report().await;
    Ok(())
}

/// After each step it rests `rest` times as long as the step took.
pub(super) async fn scrub_file(
    context: Arc<LeaderContext>,
    inode: Inode,
    only: Option<u32>,
    rest: u32,
) -> Result<Tally, Failure> {
    let mut tally = Tally::default();
    let number = inode.number;
    let mut flawed = Vec::new();
    let copies = match current_copies(&inode) {
        Ok(copies) => copies,
        Err(_) if inode.layout.is_none() => return Ok(tally),
        Err(unknown) => {
            return Ok(Tally {
                findings: vec![finding(number, format!("was not checked: {unknown}"))],
                ..tally
            });
        }
    };
    for CopyMap { map, .. } in &copies {
        let flaws = (tally.damaged_stripes, tally.findings.len());
        for position in
            (0..map.groups().len()).filter(|it| only.is_none_or(|only| only == map.groups()[*it].0))
        {
            scrub_share(&context, number, (map, position), rest, &mut tally).await?;
        }
        flawed.push((tally.damaged_stripes > flaws.0, tally.findings.len() > flaws.1));
    }
    // A damaged copy is filled again from one that has just been found sound.
    let has_sound_copy = only.is_none() && flawed.contains(&(false, false));
    let mut is_mended = has_sound_copy;
    for (copy, _) in copies.iter().zip(flawed).filter(|(_, (is_damaged, _))| *is_damaged && has_sound_copy) {
        is_mended &= context.outdate(number, |own| own.map == copy.map).await?;
    }
    if let count @ 1.. = tally.damaged_stripes {
        let problem = format!("is damaged: {count} of its stripes cannot be repaired");
        let mended = format!("had {count} damaged stripes in a copy, which is being made again");
        tally.findings.push(Finding {
            repaired: is_mended,
            ..finding(number, if is_mended { mended } else { problem })
        });
    }
    Ok(tally)
}

/// Scrubs what one group has of one copy, for as long as that is current.
async fn scrub_share(
    context: &LeaderContext,
    number: u64,
    (map, position): (&StripeMap, usize),
    rest: u32,
    tally: &mut Tally,
) -> Result<(), Failure> {
    let group = map.groups()[position].0;
    let has_copy =
        |inode: &Inode| current_copies(inode).is_ok_and(|copies| copies.iter().any(|it| it.map == *map));
    let mut next = Some(0);
    let mut progressed = Instant::now();
    while let Some(stripe) = next {
        let Some(inode) = context.inode(number)?.filter(|it| it.links > 0 && has_copy(it)) else { break };
        let began = Instant::now();
        let step = match context.phase(group)? {
            _ if inode.written_end == 0 && inode.writers.is_empty() => Step::Checked(None),
            Phase::Ready => match step(context, &inode, (map, position), stripe, tally).await {
                Err(error) if error.refusal == Refusal::Fenced => Step::Busy,
                stepped => stepped.unwrap_or_else(|error| Step::Failed(error.to_string())),
            },
            phase => Step::Failed(format!("group {group} is {phase}")),
        };
        let reason = match step {
            Step::Checked(after) => {
                if rest > 0 {
                    sleep(began.elapsed() * rest).await;
                }
                next = after;
                progressed = Instant::now();
                continue;
            }
            Step::Busy if progressed.elapsed() < BUSY_PATIENCE => {
                sleep(BUSY_PAUSE).await;
                continue;
            }
            Step::Busy => "it stayed busy; see `cpfs fsck`".to_owned(),
            Step::Failed(reason) => reason,
        };
        tally.findings.push(finding(number, format!("was not checked: {reason}")));
        break;
    }
    Ok(())
}

async fn step(
    context: &LeaderContext,
    inode: &Inode,
    (map, position): (&StripeMap, usize),
    first_stripe: u64,
    tally: &mut Tally,
) -> Result<Step, DataError> {
    if inode.clearing.is_some() || inode.writers.contains(&LOST_WRITER) {
        return Ok(Step::Busy);
    }
    let links = &context.links;
    let group = map.groups()[position];
    let lease_generation = inode.lease_generation;
    let end = map.stripes_before(
        position,
        checked_end(context, inode, map.inode(), group).await?.div_ceil(STRIPE_BYTES),
    );
    let stripes = end.saturating_sub(first_stripe).min(STRIPES_PER_STEP);
    let request = ReadSums { inode: map.inode().0, first_stripe, stripes: stripes as u32, lease_generation };
    let answers = links.ask_all(group, Operation::ReadSums(request)).await?;
    if answers.absent.is_some() {
        return Ok(Step::Failed(format!("group {group} is Degraded")));
    }
    let members: Vec<_> = answers.replies().map(|reply| reply.sums.clone().unwrap_or_default()).collect();
    tally.repaired_blocks += repaired(&answers);
    let mut damaged_stripes = 0;
    for (index, stripe) in (first_stripe..first_stripe + stripes).enumerate() {
        if members.iter().any(|member| member.damaged.contains(&stripe)) {
            damaged_stripes += 1;
        } else if !cancel_out(&members, index) {
            let check =
                Operation::CheckParity(CheckParity { inode: map.inode().0, stripe, lease_generation });
            let parity = Rotation::of(map.inode()).parity(stripe).0;
            let plan = |absent: Option<_>| {
                absent.map_or_else(|| vec![(parity, check.clone(), Vec::new())], |_| Vec::new())
            };
            tally.repaired_blocks += repaired(&links.call(group, plan).await?);
        }
    }
    tally.damaged_stripes += damaged_stripes;
    let next =
        members.iter().filter_map(|sums| sums.next_stripe).min().map(|next| next.max(first_stripe + stripes));
    Ok(Step::Checked(next.filter(|next| *next < end)))
}

/// A file can keep its lease for weeks, so its record may not say how far it goes.
async fn checked_end(
    context: &LeaderContext,
    inode: &Inode,
    stored_as: InodeNumber,
    group: GroupId,
) -> Result<u64, DataError> {
    if inode.writers.is_empty() {
        return Ok(inode.written_end);
    }
    let survey = Survey { spans: vec![bands::header(stored_as).into()] };
    let answers = ask_groups(&context.links, &[group], Operation::Survey(survey)).await?;
    let files =
        answers.iter().flat_map(Answers::replies).flat_map(|reply| &reply.inventory).flat_map(|it| &it.files);
    Ok(sound_end(inode, files.filter_map(|file| file.state)))
}

fn repaired(answers: &Answers) -> u64 {
    answers.replies().map(|reply| u64::from(reply.repaired_blocks)).sum()
}

fn cancel_out(members: &[Sums], stripe: usize) -> bool {
    let mut blocks = stripe * STRIPE_BANDS as usize..(stripe + 1) * STRIPE_BANDS as usize;
    blocks.all(|block| {
        members.iter().try_fold(0, |total, member| Some(total ^ member.sums.get(block)?)) == Some(0)
    })
}
