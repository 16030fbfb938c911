//! A directory's entries: which names they can have, and their order.

use siphasher::sip::SipHasher13;

/// Cookies up to this are kept for `.` and `..`.
pub const LAST_RESERVED_COOKIE: u64 = 2;

/// Whether an entry can have this name. The name's length is not checked.
pub fn is_valid(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0)
}

/// SipHash-1-3 under the cluster's secret key, so that no user can choose names that collide.
pub fn hash(key: (u64, u64), name: &[u8]) -> u64 {
    SipHasher13::new_with_keys(key.0, key.1).hash(name)
}

/// A position in a listing. It must fit a positive `off_t`, so the hash loses its last two bits.
pub fn cookie(hash: u64) -> u64 {
    (hash >> 2) + LAST_RESERVED_COOKIE + 1
}

/// The least hash whose cookie is greater than `cookie`.
pub fn first_hash_after(cookie: u64) -> Option<u64> {
    cookie.saturating_sub(LAST_RESERVED_COOKIE).checked_mul(4)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_listing_covers_the_least_and_ends_after_the_greatest_hash() {
        assert_eq!(first_hash_after(0), Some(0));
        assert_eq!(first_hash_after(LAST_RESERVED_COOKIE), Some(0));
        assert_eq!(first_hash_after(cookie(u64::MAX)), None);
        assert!(i64::try_from(cookie(u64::MAX)).is_ok());
    }

    proptest! {
        #[test]
        fn a_listing_resumes_just_after_its_cookie(hash in 0..u64::MAX - 4) {
            let next = first_hash_after(cookie(hash)).unwrap();
            prop_assert_eq!(cookie(next), cookie(hash) + 1);
            prop_assert_eq!(cookie(next - 1), cookie(hash));
        }
    }
}
