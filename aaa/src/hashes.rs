//! Password hashes that are slow by design: argon2, bcrypt, and the SHA and yescrypt forms of crypt(3).

use argon2::PasswordVerifier;

/// A hash that takes more than this would let a few logins occupy every worker, or exhaust the memory.
const MAX_ARGON2_KIB: u32 = 1 << 20;
const MAX_ARGON2_PASSES: u32 = 64;
const MAX_BCRYPT_COST: u32 = 16;
const MAX_CRYPT_ROUNDS: u32 = 10_000_000;
/// No password is longer. The time that SHA-crypt takes grows with the square of the length.
const MAX_PASSWORD: usize = 256;

const DAMAGED: &str = "the hash is cut short or damaged";
const TOO_COSTLY: &str = "the hash takes too much time or memory to check";

#[derive(Clone, Copy)]
enum Scheme {
    Argon2,
    Bcrypt,
    ShaCrypt { digest_length: usize },
    Yescrypt,
}

/// Checks that a text is a hash that [`verify`] can use, without the work of checking a password.
pub fn validate(text: &str) -> Result<(), &'static str> {
    let (scheme, hash) = scheme_of(text).ok_or("the hash is none of argon2, bcrypt, or crypt's $5$, $6$ and $y$")?;
    let fields = Vec::from_iter(hash.split('$').skip(2));
    let is_digest = |digest: &str, length| {
        digest.len() == length && digest.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"./".contains(&byte))
    };
    let is_affordable = match (scheme, &fields[..]) {
        (Scheme::Argon2, _) => {
            let parsed = argon2::PasswordHash::new(hash).ok().filter(|parsed| parsed.hash.is_some()).ok_or(DAMAGED)?;
            argon2::Algorithm::try_from(parsed.algorithm.as_str()).map_err(|_| DAMAGED)?;
            let parameters = argon2::Params::try_from(&parsed).map_err(|_| DAMAGED)?;
            parameters.m_cost() <= MAX_ARGON2_KIB && parameters.t_cost() <= MAX_ARGON2_PASSES
        }
        (Scheme::Bcrypt, [_, rest]) if is_digest(rest, 53) => {
            (4..=MAX_BCRYPT_COST).contains(&hash.parse::<bcrypt::HashParts>().map_err(|_| DAMAGED)?.get_cost())
        }
        (Scheme::ShaCrypt { digest_length }, [_, digest]) if is_digest(digest, digest_length) => true,
        (Scheme::ShaCrypt { digest_length }, [rounds, _, digest]) if is_digest(digest, digest_length) => {
            rounds.strip_prefix("rounds=").and_then(|count| count.parse::<u32>().ok()).ok_or(DAMAGED)?
                <= MAX_CRYPT_ROUNDS
        }
        (Scheme::Yescrypt, [parameters, _, digest]) if is_digest(digest, 43) => {
            let parameters = parameters.parse::<yescrypt::Params>().map_err(|_| DAMAGED)?;
            parameters.n().saturating_mul(parameters.r().into()) <= u64::from(MAX_ARGON2_KIB) * 8
        }
        _ => return Err(DAMAGED),
    };
    is_affordable.then_some(()).ok_or(TOO_COSTLY)
}

/// Whether a password is the one behind a hash that has passed [`validate`].
pub fn verify(text: &str, password: &[u8]) -> bool {
    match scheme_of(text).filter(|_| password.len() <= MAX_PASSWORD) {
        Some((Scheme::Argon2, hash)) => argon2::Argon2::default().verify_password(password, hash).is_ok(),
        Some((Scheme::Bcrypt, hash)) => bcrypt::verify(password, hash).unwrap_or(false),
        Some((Scheme::ShaCrypt { .. }, hash)) => sha_crypt::ShaCrypt::default().verify_password(password, hash).is_ok(),
        Some((Scheme::Yescrypt, hash)) => yescrypt::Yescrypt::default().verify_password(password, hash).is_ok(),
        None => false,
    }
}

/// The scheme, and the hash without a header such as `{CRYPT}`, which LDAP and FreeRADIUS put before it.
fn scheme_of(text: &str) -> Option<(Scheme, &str)> {
    let hash = text.strip_prefix('{').map_or(Some(text), |rest| Some(rest.split_once('}')?.1))?;
    let scheme = match hash.strip_prefix('$')?.split_once('$')?.0 {
        "argon2id" | "argon2i" | "argon2d" => Scheme::Argon2,
        "2a" | "2b" | "2y" => Scheme::Bcrypt,
        "5" => Scheme::ShaCrypt { digest_length: 43 },
        "6" => Scheme::ShaCrypt { digest_length: 86 },
        "y" => Scheme::Yescrypt,
        _ => return None,
    };
    Some((scheme, hash))
}
