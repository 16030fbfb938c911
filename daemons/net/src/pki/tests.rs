use std::time::{Duration, SystemTime};

use super::*;

const HOUR: Duration = Duration::from_secs(3600);

fn authority() -> Authority {
    Authority::generate("test").unwrap()
}

#[test]
fn a_credential_says_who_it_is_for_and_is_due_after_a_third_of_its_life() {
    let authority = Authority::parse(&authority().to_text()).unwrap();
    let now = SystemTime::now();
    for identity in
        [Identity::Administrator, Identity::Server, Identity::Client { root: u64::MAX, read_only: true }]
    {
        let issued = authority.issue(identity, now, 30 * HOUR).unwrap();
        let read = Credential::parse(&issued.pem().replace('\n', "\r\n")).unwrap();
        assert_eq!((read.identity(), read.lifetime()), (identity, 30 * HOUR));
        assert_eq!([9, 11].map(|hours| read.is_due(now + hours * HOUR)), [false, true]);
        assert!(authority.would_issue(&read) && !self::authority().would_issue(&read));
    }
}

#[test]
fn a_file_of_the_wrong_kind_is_refused_without_being_quoted() {
    let ca = authority().to_text();
    let server = authority().issue(Identity::Server, SystemTime::now(), HOUR).unwrap();
    let (certificates, key) = server.pem().split_at(server.pem().find("-----BEGIN PRIVATE").unwrap());
    let other_key = &ca[ca.find("-----BEGIN PRIVATE").unwrap()..];
    let complaints = [
        (Credential::parse(certificates).err(), "no private key"),
        (Credential::parse(key).err(), "no certificate"),
        (Credential::parse(&format!("{certificates}{other_key}")).err(), "its key cannot be used"),
        (Credential::parse(&server.pem().replacen("MI", "M!", 1)).err(), "damaged"),
        (Credential::parse(&ca).err(), "not issued by CPFS"),
        (Authority::parse(server.pem()).err(), "cpfs authority create"),
        (Authority::parse(&ca.replace("authority 1", "authority 2")).err(), "upgrade"),
        (Authority::adopt("test", server.pem()).err(), "not that of a CA"),
    ];
    for (complaint, words) in complaints {
        let complaint = complaint.unwrap().to_string();
        assert!(complaint.contains(words) && complaint.len() < 120, "{complaint}");
    }
}

#[test]
fn a_token_is_for_one_file_of_one_volume_under_either_of_its_numbers() {
    let key = TokenKey::new(b"secret");
    let token = key.sign(1, 2);
    assert!(key.has_signed(1, 2, &token) && key.has_signed(1, 2 | 1 << 63, &token));
    assert!(!key.has_signed(1, 3, &token) && !key.has_signed(3, 2, &token) && !key.has_signed(1, 2, b""));
    assert!(!TokenKey::new(b"another").has_signed(1, 2, &token));
}
