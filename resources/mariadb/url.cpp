#include "resources/mariadb/url.hpp"

#include "base/url_text.hpp"
#include "resources/sql/conventions.hpp"

#include <troth/sql_result.hpp>

#include <cctype>

namespace troth::mariadb {
namespace {

/// What is wrong, as the rest of a sentence about the url.
struct Flaw {
  const char* why;
};

/// Removes the first separator and what follows it, and returns that rest.
std::string_view cut(std::string_view& text, std::size_t separator) {
  if (separator == std::string_view::npos) return {};
  const std::string_view rest = text.substr(separator + 1);
  text = text.substr(0, separator);
  return rest;
}

unsigned number_in(std::string_view text, const char* otherwise) {
  unsigned number = 0;
  if (!detail::parse_all(text, number) || number == 0 || number > UINT16_MAX) throw Flaw{otherwise};
  return number;
}

std::string unescaped(std::string_view text) {
  std::optional<std::string> plain = detail::percent_decoded(text);
  if (!plain) throw Flaw{"has a % that does not start an escape"};
  return std::move(*plain);
}

Tls tls_named(std::string name) {
  for (char& c : name) c = static_cast<char>(std::tolower(static_cast<unsigned char>(c)));
  if (name == "disabled") return Tls::disabled;
  if (name == "preferred") return Tls::preferred;
  if (name == "required") return Tls::required;
  if (name == "verify_ca") return Tls::verify_ca;
  if (name == "verify_identity") return Tls::verify_identity;
  throw Flaw{"has an ssl_mode other than disabled, preferred, required, verify_ca and verify_identity"};
}

void read_options(std::string_view query, Url& url) {
  while (!query.empty()) {
    std::string_view name = query;
    query = cut(name, name.find('&'));
    const std::string value = unescaped(cut(name, name.find('=')));
    if (!sql::is_one_of(
            name, {"socket", "connect_timeout", "ssl_mode", "ssl_ca", "ssl_cert", "ssl_key", "time_zone"}))
      throw Flaw{
          "has an option other than socket, connect_timeout, ssl_mode, ssl_ca, ssl_cert, ssl_key and "
          "time_zone"};
    if (name == "ssl_mode") url.tls = tls_named(value);
    const auto fits_a_zone = [](char c) {
      return std::isalnum(static_cast<unsigned char>(c)) != 0 ||
             sql::is_one_of({&c, 1}, {"+", "-", ":", "/", "_"});
    };
    if (name == "time_zone" && (value.empty() || !std::ranges::all_of(value, fits_a_zone)))
      throw Flaw{"has a time_zone that is neither a name nor an offset"};
    if (name == "connect_timeout")
      url.connect_timeout = number_in(value, "has a connect_timeout that is not a number of seconds");
    url.options[std::string{name}] = value;
  }
  const bool has_ca = url.option("ssl_ca") != nullptr;
  if (url.tls == Tls::clients_default && has_ca) url.tls = Tls::verify_identity;
  // The system's authorities sign a certificate for anyone who has a name.
  if (url.tls == Tls::verify_ca && !has_ca) throw Flaw{"has ssl_mode=verify_ca, and no ssl_ca"};
}

void read(std::string_view text, Url& url) {
  if (text.find('\0') != std::string_view::npos) throw Flaw{"holds a NUL"};
  if (!text.starts_with("mariadb://") && !text.starts_with("mysql://"))
    throw Flaw{"starts with neither mariadb:// nor mysql://"};
  text.remove_prefix(text.find("://") + 3);
  // The rest of such a password would be taken for the host or the database, and printed in errors.
  const std::size_t at = text.rfind('@');
  if (at != std::string_view::npos && text.find_first_of("@/?") != at)
    throw Flaw{"has an @, / or ? that is not escaped"};

  read_options(cut(text, text.find('?')), url);
  url.database = unescaped(cut(text, text.find('/')));
  if (at != std::string_view::npos) {
    std::string_view user = text;
    text = cut(user, at);
    url.password = unescaped(cut(user, user.find(':')));
    url.user = unescaped(user);
  }
  if (!text.ends_with(']') && text.find(':') != std::string_view::npos)
    url.port = number_in(cut(text, text.rfind(':')), "has a port that is not a number up to 65535");
  if (text.starts_with('[') && text.ends_with(']')) text = text.substr(1, text.size() - 2);
  url.host = unescaped(text);
  if (url.host.empty() && url.option("socket") == nullptr) throw Flaw{"has no host"};
}

}  // namespace

Url::Url(const std::string& subject, std::string_view text) {
  try {
    read(text, *this);
  } catch (const Flaw& flaw) {
    throw ConfigError{
        subject + flaw.why +
        "\nhint: write mariadb://user:password@host:port/database, with %40 for an @, %2F for a /, "
        "%3F for a ? and %25 for a % in the password"};
  }
}

const char* Url::option(const std::string& name) const {
  const auto found = options.find(name);
  return found == options.end() ? nullptr : found->second.c_str();
}

std::string Url::address() const {
  return printable(option("socket") != nullptr ? option("socket") : host + ":" + std::to_string(port));
}

}  // namespace troth::mariadb
