//! Finding a file's data and its holes, to the nearest stripe.

use cpfs_layout::limits::STRIPES_PER_MAP;
use cpfs_proto::data_request::Operation;
use cpfs_proto::{MapStripes, ReadSums};
use futures::future::try_join_all;

use super::calls::DataError;
use super::fetch::Source;
use super::links::DataLinks;

/// The first offset from this one on that may not be in a hole.
pub async fn next_data(
    links: &DataLinks,
    source: &Source<'_>,
    offset: u64,
) -> Result<Option<u64>, DataError> {
    let &Source { map, lease_generation, written_end } = source;
    let stripe_bytes = map.stripe_bytes();
    let mut stripes = Vec::new();
    for (position, group) in map.groups().iter().enumerate() {
        let first_stripe = map.stripes_before(position, offset / stripe_bytes);
        let request = ReadSums { inode: map.inode().0, first_stripe, stripes: 0, lease_generation };
        let answers = links.ask_all(*group, Operation::ReadSums(request)).await?;
        let next = answers.replies().filter_map(|reply| reply.sums.as_ref()?.next_stripe);
        stripes.extend(next.map(|stripe| map.file_stripe(position, stripe)));
    }
    let next = stripes.into_iter().min().map(|stripe| stripe.saturating_mul(stripe_bytes).max(offset));
    Ok(next.filter(|next| *next < written_end))
}

/// The first offset from this one on that is in a stripe with no data. It needs the feature `MAPPING_HOLES`.
pub async fn next_hole(links: &DataLinks, source: &Source<'_>, offset: u64) -> Result<u64, DataError> {
    let stripe_bytes = source.map.stripe_bytes();
    let mut stripe = offset / stripe_bytes;
    while stripe * stripe_bytes < source.written_end {
        let positions = 0..source.map.groups().len();
        let runs = try_join_all(positions.map(|position| data_run(links, source, position, stripe))).await?;
        let Some(shortest) = runs.into_iter().min_by_key(|run| run.end) else { break };
        stripe = shortest.end;
        if shortest.ends_in_hole {
            break;
        }
    }
    Ok((stripe * stripe_bytes).min(source.written_end).max(offset))
}

/// A run of one group's stripes that have data, with no gap.
struct DataRun {
    /// The stripe of the file that follows the run.
    end: u64,
    /// Whether a hole ends the run. Otherwise the servers' answers end there.
    ends_in_hole: bool,
}

/// The run that starts at `file_stripe`, or just after, on the group at `position`. A stripe is a hole only
/// if every server says so.
async fn data_run(
    links: &DataLinks,
    source: &Source<'_>,
    position: usize,
    file_stripe: u64,
) -> Result<DataRun, DataError> {
    let Source { map, lease_generation, .. } = *source;
    let first_stripe = map.stripes_before(position, file_stripe);
    let request = MapStripes { inode: map.inode().0, first_stripe, lease_generation };
    let answers = links.ask_all(map.groups()[position], Operation::MapStripes(request)).await?;
    let is_hole =
        |index: &u64| answers.replies().all(|reply| reply.has_data.get(*index as usize) == Some(&false));
    let hole = (0..STRIPES_PER_MAP).find(is_hole);
    let end = map.file_stripe(position, first_stripe + hole.unwrap_or(STRIPES_PER_MAP));
    Ok(DataRun { end, ends_in_hole: hole.is_some() })
}
