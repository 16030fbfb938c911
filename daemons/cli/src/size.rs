//! Byte counts, written as Kubernetes quantities.

const BINARY_SUFFIXES: [&str; 6] = ["Ki", "Mi", "Gi", "Ti", "Pi", "Ei"];
const DECIMAL_SUFFIXES: [&str; 10] = ["n", "u", "m", "", "k", "M", "G", "T", "P", "E"];

/// The reason why a text is not a size.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadSize {
    #[error("write a size as a Kubernetes quantity, such as 10Gi or 500M")]
    Malformed,
    #[error("a size must be less than 8Ei, and have fewer digits")]
    TooLarge,
}

/// Reads a size. As in Kubernetes, a fraction of a byte rounds up and the result fits an `i64`.
pub fn parse(text: &str) -> Result<u64, BadSize> {
    let text = text.strip_prefix('+').unwrap_or(text);
    let (number, suffix) = text
        .split_at(text.find(|letter: char| !letter.is_ascii_digit() && letter != '.').unwrap_or(text.len()));
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits = [whole, fraction].concat();
    if digits.is_empty() || fraction.contains('.') {
        return Err(BadSize::Malformed);
    }
    let Powers { twos, tens } = powers(suffix).ok_or(BadSize::Malformed)?;
    let bytes = || {
        let tens = tens.checked_sub(fraction.len().try_into().ok()?)?;
        let mantissa = digits.parse::<u128>().ok()?.checked_mul(1 << twos)?;
        let scale = 10u128.checked_pow(tens.unsigned_abs())?;
        let bytes = if tens < 0 { mantissa.div_ceil(scale) } else { mantissa.checked_mul(scale)? };
        i64::try_from(bytes).ok().map(i64::unsigned_abs)
    };
    bytes().ok_or(BadSize::TooLarge)
}

/// The powers of two and of ten that a suffix stands for.
struct Powers {
    twos: u32,
    tens: i32,
}

fn powers(suffix: &str) -> Option<Powers> {
    let position = |suffixes: &[&str]| suffixes.iter().position(|known| *known == suffix);
    if let Some(index) = position(&BINARY_SUFFIXES) {
        Some(Powers { twos: 10 * (index as u32 + 1), tens: 0 })
    } else if let Some(index) = position(&DECIMAL_SUFFIXES) {
        Some(Powers { twos: 0, tens: 3 * (index as i32 - 3) })
    } else {
        Some(Powers { twos: 0, tens: suffix.strip_prefix(['e', 'E'])?.parse().ok()? })
    }
}

/// Formats a size, rounded to a tenth of the largest binary unit that fits.
pub fn display(bytes: u64) -> String {
    match bytes.max(1).ilog2() / 10 {
        0 => bytes.to_string(),
        power => {
            let amount = format!("{:.1}", bytes as f64 / (1u64 << (10 * power)) as f64);
            format!("{}{}", amount.trim_end_matches(".0"), BINARY_SUFFIXES[power as usize - 1])
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_quantity_is_read() {
        let cases = [
            ("0", 0),
            ("+12", 12),
            ("10Gi", 10 << 30),
            ("1.5Ki", 1536),
            (".5Mi", 512 << 10),
            ("500M", 500_000_000),
            ("2k", 2000),
            ("1E", 1_000_000_000_000_000_000),
            ("1E3", 1000),
            ("25e-1", 3),
            ("1500m", 2),
            ("7Ei", 7 << 60),
        ];
        for (text, bytes) in cases {
            assert_eq!(parse(text), Ok(bytes), "{text}");
        }
    }

    #[test]
    fn anything_else_is_refused() {
        for text in ["", ".", "Gi", "-1", "1.2.3", "10GB", "10gi", "1K", "1 Gi", "1e", "1,5G", "１"] {
            assert_eq!(parse(text), Err(BadSize::Malformed), "{text}");
        }
        for text in ["8Ei", "1e19", "1e999", "1.5e-2147483648", &"9".repeat(50)] {
            assert_eq!(parse(text), Err(BadSize::TooLarge), "{text}");
        }
    }

    #[test]
    fn sizes_are_shown_in_the_largest_unit_that_fits() {
        assert_eq!([0, 1023, 1536, 10 << 30, u64::MAX].map(display), ["0", "1023", "1.5Ki", "10Gi", "16Ei"]);
    }
}
