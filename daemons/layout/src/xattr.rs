//! Reading the values of the extended attributes that steer CPFS.

/// A value as trimmed text, since shells and C programs leave a newline or a NUL at its end. It is empty if
/// the value is not UTF-8.
pub(crate) fn text_of(value: &[u8]) -> &str {
    str::from_utf8(value).unwrap_or_default().trim_matches(|c: char| c.is_whitespace() || c == '\0')
}
