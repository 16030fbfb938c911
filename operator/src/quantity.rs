//! Comparing quantities, which the API server respells: it stores `0.5` as `500m`.

const BINARY: [&str; 6] = ["Ki", "Mi", "Gi", "Ti", "Pi", "Ei"];
const DECIMAL: [&str; 10] = ["n", "u", "m", "", "k", "M", "G", "T", "P", "E"];

/// In thousandths, rounded up, as the API server has it. Floating point would tell 8.3T from 8300G.
fn value(text: &str) -> Option<u128> {
    let (number, suffix) = text.split_at(text.trim_end_matches(char::is_alphabetic).len());
    let binary = (1..).zip(BINARY).map(|(power, name)| (name, 1024_u128.pow(power), 0));
    let decimal = (-3..).zip(DECIMAL).map(|(power, name)| (name, 1, 3 * power));
    let (_, factor, tens) = binary.chain(decimal).find(|(name, ..)| *name == suffix)?;
    let (number, exponent) = number.split_once(['e', 'E']).unwrap_or((number, "0"));
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits = format!("{whole}{fraction}").parse::<u128>().ok()?.checked_mul(factor)?;
    let tens = 3 + tens + i32::from(exponent.parse::<i8>().ok()?) - i32::try_from(fraction.len()).ok()?;
    let scale = 10_u128.checked_pow(tens.unsigned_abs())?;
    if tens < 0 { Some(digits.div_ceil(scale)) } else { digits.checked_mul(scale) }
}

pub fn is_same(one: &str, other: &str) -> bool {
    one == other || value(one).is_some_and(|one| Some(one) == value(other))
}

pub fn is_less(one: &str, other: &str) -> bool {
    value(one).zip(value(other)).is_some_and(|(one, other)| one < other)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_amount_are_the_same() {
        let pairs =
            [("0.5", "500m"), ("1.5Gi", "1536Mi"), ("1e3", "1k"), ("8.3T", "8300G"), ("0.0001", "1m")];
        for (one, other) in pairs {
            assert!(is_same(one, other) && !is_less(one, other) && !is_less(other, one), "{one} and {other}");
        }
        assert!(is_less("1G", "1Gi") && !is_same("1G", "1Gi"));
        assert!(!is_same("1GB", "1G") && !is_less("", "1"));
    }
}
