//! Layout records, and the expressions that users put in extended attributes.

use cpfs_layout::GroupId;
use cpfs_layout::limits::FILE_BYTES;
use cpfs_layout::partitions::partition_count;
use cpfs_layout::placement::{Policy, Ranges, group_count};
use cpfs_net::striping::files::{copy_maps, new_layout, partition_of};
use cpfs_proto::{ByteRange, ErasureCode, Inode};
use prost::Message;

pub fn layout(bytes: &[u8]) -> bool {
    let Ok(inode) = Inode::decode(bytes) else { return false };
    let partition = partition_of(&inode);
    assert!(partition.children().all(|child| !partition.has(*child.hashes().start())));
    let Ok(copies) = copy_maps(&inode) else { return false };
    assert!(copies.iter().any(|copy| copy.is_current()) && inode.charged_copies() <= copies.len() as u64);
    let start = inode.size % FILE_BYTES;
    let range = start..FILE_BYTES.min(start + inode.allocated % (1 << 20));
    for copy in &copies {
        let mut next = start;
        for piece in copy.map.pieces(range.clone()) {
            assert!(
                piece.file_offset == next && piece.length > 0 && copy.map.groups().contains(&piece.group)
            );
            let (group, role, _) = copy.map.parity(next / copy.map.stripe_bytes());
            assert!(group == piece.group && role != piece.role);
            next += piece.length;
        }
        assert_eq!(next, range.end);
        assert!(copy.held(range.clone()).all(|part| range.start <= part.start && part.end <= range.end));
    }
    true
}

pub fn layout_examples() -> Vec<Vec<u8>> {
    let plain = new_layout(&[vec![GroupId(0)]]);
    let mut moving = new_layout(&[vec![GroupId(2), GroupId(0)], vec![GroupId(1)]]);
    moving.copies[1].missing = Some(ByteRange { start: 5, end: 1 << 30 });
    moving.copies[1].is_alternate = true;
    moving.copies[1].code = Some(ErasureCode { data: 3, parity: 2 });
    let file = |layout| Inode {
        number: 77,
        size: 1 << 20,
        allocated: 300_000,
        depth: 2,
        layout: Some(layout),
        ..Inode::default()
    };
    [plain, moving].map(|layout| file(layout).encode_to_vec()).into()
}

/// Whatever is accepted is written out in a form that means the same.
pub fn placement(bytes: &[u8]) -> bool {
    assert!(group_count(Some(bytes)) > 0 && partition_count(bytes).is_none_or(u32::is_power_of_two));
    let allowed = Policy::parse(bytes, &["east".to_owned()]).inspect_err(|error| drop(error.to_string()));
    let policy = Policy::parse(bytes, &[]).inspect(|policy| {
        assert!(
            policy.copies() > 0
                && Policy::parse(policy.to_string().as_bytes(), &[]).is_ok_and(|again| again == *policy)
        );
    });
    assert!(policy.is_ok() || allowed.is_err());
    let ranges = Ranges::parse(bytes).inspect(|ranges| {
        assert!(Ranges::parse(ranges.to_string().as_bytes()).is_ok_and(|again| again == *ranges));
        assert!(
            ranges
                .iter()
                .all(|(first, last, group)| [first, last].map(|hash| ranges.group_at(hash)) == [group; 2])
        );
    });
    policy.is_ok() || ranges.is_ok()
}

pub fn placement_examples() -> Vec<Vec<u8>> {
    let ranges =
        Ranges::new(vec![(1 << 31, GroupId(1)), (u32::MAX, GroupId(0))]).expect("ranges").to_string();
    ["hash", "free-space\n", "balanced=east:2,west", &ranges].map(Vec::from).into()
}
