//! Verifying and repairing every checksum and all parity.
//!
//! Each server checks and repairs its own blocks, and sends only their checksums, which XOR to zero
//! where parity is right. A stripe where they do not may only have a delta in flight, so its parity
//! server then makes an exact check.

use std::sync::Arc;
use std::time::Duration;

use cpfs_layout::bands::{self, STRIPE_BANDS};
use cpfs_layout::stripe::{Rotation, STRIPE_BYTES};
use cpfs_layout::{GroupId, InodeNumber};
use cpfs_net::files::stripe_map;
use cpfs_net::{Answers, DataError};
use cpfs_proto::data_request::Operation;
use cpfs_proto::{CheckParity, Finding, Inode, Phase, ReadSums, Refusal, Sums, Survey};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep};
use tonic::Status;

use super::{Duty, Reporter, finding, page};
use crate::jobs::{ask_groups, sound_end};
use crate::state::LOST_WRITER;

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

pub async fn scrub(duty: Arc<Duty>, reporter: Reporter) -> Result<Reporter, Status> {
    scrub_groups(duty, reporter, None).await
}

/// Scrubs one group, or all.
pub(super) async fn scrub_groups(
    duty: Arc<Duty>,
    mut reporter: Reporter,
    only: Option<u32>,
) -> Result<Reporter, Status> {
    reporter.begin("verifying and repairing", &duty).await?;
    let mut next = Some(0);
    while let Some(from) = next {
        let inodes;
        (inodes, next) = page(&duty.active.store.rows.read(), from)?;
        let scrubs: Vec<_> =
            inodes.into_iter().map(|inode| scrub_file(duty.clone(), inode, only, 0)).collect();
        let mut tallies = stream::iter(scrubs).buffer_unordered(FILES_AT_ONCE);
        while let Some(tally) = tallies.try_next().await? {
            reporter.progress.repaired_blocks += tally.repaired_blocks;
            reporter.findings.extend(tally.findings);
            reporter.advance(1).await;
        }
    }
    Ok(reporter)
}

/// After each step it rests `rest` times as long as the step took.
pub(super) async fn scrub_file(
    duty: Arc<Duty>,
    inode: Inode,
    only: Option<u32>,
    rest: u32,
) -> Result<Tally, Status> {
    let (mut tally, number, groups) = (Tally::default(), inode.number, inode.groups().collect::<Vec<_>>());
    for (position, group) in
        groups.into_iter().enumerate().filter(|(_, group)| only.is_none_or(|only| only == *group))
    {
        let (mut next, mut progressed) = (Some(0), Instant::now());
        while let Some(stripe) = next {
            let Some(inode) = duty.inode(number)?.filter(|inode| inode.links > 0) else { return Ok(tally) };
            let began = Instant::now();
            let step = match duty.phase(group)? {
                _ if inode.written_end == 0 && inode.writers.is_empty() => Step::Checked(None),
                Phase::Ready => match step(&duty, &inode, position, stripe, &mut tally).await {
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
                    (next, progressed) = (after, Instant::now());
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
    }
    if let count @ 1.. = tally.damaged_stripes {
        tally
            .findings
            .push(finding(number, format!("is damaged: {count} of its stripes cannot be repaired")));
    }
    Ok(tally)
}

async fn step(
    duty: &Duty,
    inode: &Inode,
    position: usize,
    first_stripe: u64,
    tally: &mut Tally,
) -> Result<Step, DataError> {
    let map = match stripe_map(inode) {
        Err(unknown) => return Ok(Step::Failed(unknown.to_string())),
        Ok(_) if inode.clearing.is_some() || inode.writers.contains(&LOST_WRITER) => return Ok(Step::Busy),
        Ok(map) => map,
    };
    let (links, group, lease_generation) = (&duty.links, map.groups()[position], inode.lease_generation);
    let end = map.stripes_before(position, checked_end(duty, inode, group).await?.div_ceil(STRIPE_BYTES));
    let stripes = end.saturating_sub(first_stripe).min(STRIPES_PER_STEP);
    let request = ReadSums { inode: inode.number, first_stripe, stripes: stripes as u32, lease_generation };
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
            let check = Operation::CheckParity(CheckParity { inode: inode.number, stripe, lease_generation });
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
async fn checked_end(duty: &Duty, inode: &Inode, group: GroupId) -> Result<u64, DataError> {
    if inode.writers.is_empty() {
        return Ok(inode.written_end);
    }
    let survey = Survey { spans: vec![bands::header(InodeNumber(inode.number)).into()] };
    let answers = ask_groups(&duty.links, &[group], Operation::Survey(survey)).await?;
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
