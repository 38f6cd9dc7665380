//! One number as a spreadsheet shows it, and what it says of the decimal mark.

/// What may stand between thousands, beside a point or a comma.
const SPACERS: [char; 3] = [' ', '\'', '\u{2019}'];
const CURRENCIES: [char; 5] = ['$', '€', '£', '¥', '₹'];
/// A number with a decimal comma may have this many bytes.
const LONGEST_WITH_COMMA: usize = 64;

#[derive(Clone, Copy)]
pub(super) struct Number {
    /// With an unsure mark taken for the decimal one.
    pub value: f64,
    pub shows: Shows,
}

#[derive(Clone, Copy)]
pub(super) enum Shows {
    Nothing,
    /// The decimal mark is this one.
    Mark(char),
    /// This mark is the decimal one, or stands between thousands, as in 1,234.
    Unsure(char),
}

impl Number {
    /// What an empty cell is read as.
    pub const MISSING: Self = Self { value: f64::NAN, shows: Shows::Nothing };

    /// A finite number with no more than a sign, one mark and an exponent.
    #[inline]
    pub fn plain(bytes: &[u8]) -> Option<Self> {
        let sign = usize::from(matches!(bytes.first()?, b'-' | b'+'));
        let whole = bytes[sign..].iter().take_while(|byte| byte.is_ascii_digit()).count();
        let (mark, fraction) = match &bytes[sign + whole..] {
            [mark @ (b'.' | b','), fraction @ ..] => (char::from(*mark), fraction),
            _ => return Some(Self { value: finite(bytes)?, shows: Shows::Nothing }),
        };
        let value = if mark == '.' {
            finite(bytes)?
        } else {
            let mut buffer = [0; LONGEST_WITH_COMMA];
            let copy = buffer.get_mut(..bytes.len())?;
            copy.copy_from_slice(bytes);
            copy[sign + whole] = b'.';
            finite(copy)?
        };
        let may_be_thousands = (1..=3).contains(&whole)
            && bytes[sign] != b'0'
            && fraction.len() == 3
            && fraction.iter().all(u8::is_ascii_digit);
        Some(Self { value, shows: if may_be_thousands { Shows::Unsure(mark) } else { Shows::Mark(mark) } })
    }

    /// A number that may also have thousands apart, a currency, a percent sign, or brackets for a minus.
    pub fn parse(text: &str) -> Option<Self> {
        let is_decoration = |character: char| CURRENCIES.contains(&character) || character.is_whitespace();
        let text = text.trim_matches(is_decoration);
        let bracketed = text.strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
        // Word processors turn a hyphen into a minus sign.
        let signed = text.strip_prefix(['-', '\u{2212}']);
        // Accounting programs put the sign last.
        let negated = bracketed.or(signed).or_else(|| text.strip_suffix('-'));
        let percent = negated.unwrap_or(text).strip_suffix('%');
        let digits = percent.or(negated).unwrap_or(text).trim_matches(is_decoration);
        if negated.is_some() && digits.starts_with(['-', '+']) {
            return None;
        }
        let mut number = Self::plain(digits.as_bytes()).or_else(|| Self::grouped(digits))?;
        if negated.is_some() {
            number.value = -number.value;
        }
        if percent.is_some() {
            number.value /= 100.0;
            if let Shows::Unsure(mark) = number.shows {
                number.shows = Shows::Mark(mark);
            }
        }
        Some(number)
    }

    /// A number with its thousands apart. In India, all groups but the last have two digits.
    fn grouped(text: &str) -> Option<Self> {
        let spacer = text.chars().find(|character| !character.is_ascii_digit())?;
        let mark = match spacer {
            '.' => Some(','),
            ',' => Some('.'),
            _ if SPACERS.contains(&spacer) => text.chars().find(|character| ['.', ','].contains(character)),
            _ => return None,
        };
        let (whole, fraction) = mark.and_then(|mark| text.split_once(mark)).unwrap_or((text, "0"));
        let groups: Vec<&str> = whole.split(spacer).collect();
        let [first, middle @ .., last] = &groups[..] else { return None };
        let is_grouped = (1..=3).contains(&first.len())
            && !first.starts_with('0')
            && middle.iter().all(|group| group.len() == 3 || group.len() == 2 && spacer == ',')
            && last.len() == 3;
        let are_digits =
            groups.iter().chain([&fraction]).all(|part| part.bytes().all(|byte| byte.is_ascii_digit()));
        let value = finite(format!("{}.{fraction}", groups.concat()).as_bytes())?;
        (is_grouped && are_digits).then_some(Self { value, shows: mark.map_or(Shows::Nothing, Shows::Mark) })
    }
}

#[inline]
fn finite(bytes: &[u8]) -> Option<f64> {
    std::str::from_utf8(bytes).ok()?.parse().ok().filter(|value: &f64| value.is_finite())
}
