//! Java's syntax for property files, with the line of each property kept for errors.

const BLANKS: [char; 3] = [' ', '\t', '\x0c'];

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Property {
    pub line: usize,
    pub name: String,
    pub value: String,
}

/// What is wrong, and on which line.
pub(super) type Fault = (usize, String);

pub(super) fn parse(text: &str) -> Result<Vec<Property>, Fault> {
    let text = kairos_cluster::text::normalize(text);
    let lines = text.lines().map(|line| line.trim_start_matches(BLANKS));
    let (mut lines, mut properties) = ((1..).zip(lines), Vec::new());
    while let Some((line, first)) = lines.next() {
        if first.is_empty() || first.starts_with(['#', '!']) {
            continue;
        }
        let mut whole = first.to_owned();
        while (whole.len() - whole.trim_end_matches('\\').len()) % 2 == 1 {
            whole.pop();
            whole += lines.next().map_or("", |(_, next)| next);
        }
        let (name, value) = split(&whole);
        let unescaped = |text| {
            unescape(text).ok_or_else(|| (line, "\\u needs four hexadecimal digits".to_owned()))
        };
        let (name, value) = (unescaped(name)?, unescaped(value)?);
        properties.push(Property { line, name, value });
    }
    Ok(properties)
}

/// A name ends at the first `=`, `:` or blank that is not escaped.
fn split(line: &str) -> (&str, &str) {
    let mut escaped = false;
    let end = line.find(|c| {
        let ends = !escaped && (c == '=' || c == ':' || BLANKS.contains(&c));
        escaped = !escaped && c == '\\';
        ends
    });
    let (name, rest) = line.split_at(end.unwrap_or(line.len()));
    let rest = rest.trim_start_matches(BLANKS);
    let value = rest.strip_prefix(['=', ':']).unwrap_or(rest);
    (name, value.trim_start_matches(BLANKS))
}

fn unescape(text: &str) -> Option<String> {
    let (mut chars, mut plain) = (text.chars(), String::new());
    while let Some(c) = chars.next() {
        plain.push(match (c == '\\').then(|| chars.next()).flatten() {
            None => c,
            Some('t') => '\t',
            Some('n') => '\n',
            Some('r') => '\r',
            Some('f') => '\x0c',
            Some('u') => {
                let code =
                    (0..4).try_fold(0, |code, _| Some(code * 16 + chars.next()?.to_digit(16)?))?;
                char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER)
            }
            Some(other) => other,
        });
    }
    Some(plain)
}
