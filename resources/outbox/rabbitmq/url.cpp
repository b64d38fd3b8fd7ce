#include "resources/outbox/rabbitmq/url.hpp"

#include "base/url_text.hpp"
#include "resources/outbox/rabbitmq/wire.hpp"

#include <troth/errors.hpp>

#include <set>

namespace troth::rabbitmq {
namespace {

[[noreturn]] void refuse_as_malformed() {
  throw ConfigError{
      "is malformed\nhint: write amqp://user:password@host:port/vhost, or amqps:// for TLS, with %XX for "
      "special characters"};
}

std::string decoded(std::string_view text) {
  std::optional<std::string> plain = detail::percent_decoded(text);
  if (!plain) refuse_as_malformed();
  return std::move(*plain);
}

}  // namespace

Url::Url(std::string text) {
  constexpr std::size_t longest_name = 255;
  if (text.starts_with("amqps://")) tls.emplace();
  if ((!tls && !text.starts_with("amqp://")) || text.find('\0') != std::string::npos) refuse_as_malformed();
  const std::size_t mark = std::min(text.find('?'), text.size());
  const std::string query = mark < text.size() ? text.substr(mark + 1) : "";
  text.resize(mark);

  amqp_connection_info parts{};
  if (amqp_parse_url(text.data(), &parts) != AMQP_STATUS_OK) refuse_as_malformed();
  user = parts.user;
  password = parts.password;
  host = parts.host;
  port = parts.port;
  vhost = *parts.vhost == '\0' ? "/" : parts.vhost;
  if (vhost.size() > longest_name) throw ConfigError{"has a vhost of over 255 bytes"};

  if (!tls && !query.empty())
    throw ConfigError{
        "has parameters, which are all for TLS\nhint: write amqps://, or %3F for a ? in the password"};
  if (!tls) return;
  tls->server_name = host;
  read_query(query);
  if (tls->server_name.empty()) refuse_as_malformed();
  if (tls->certificate_file.empty() &&
      (login == Login::certificate || !tls->key_file.empty() || !tls->key_password.empty()))
    throw ConfigError{
        "has no certfile, which keyfile, password and auth_mechanism=external need\nhint: add the client's "
        "certificate"};
  if (!tls->verifies && !tls->ca_file.empty())
    throw ConfigError{"has a cacertfile, which verify_none would ignore\nhint: remove one of them"};
}

void Url::read_query(std::string_view query) {
  std::set<std::string_view> names;
  while (!query.empty()) {
    const std::string_view pair = query.substr(0, query.find('&'));
    query.remove_prefix(std::min(pair.size() + 1, query.size()));
    const std::size_t sign = pair.find('=');
    // An unset variable in a config must not turn a check off.
    if (sign == std::string_view::npos || sign + 1 == pair.size())
      throw ConfigError{
          "has a parameter with no value\nhint: write NAME=VALUE, or %3F for a ? in the password"};
    if (!names.insert(pair.substr(0, sign)).second)
      throw ConfigError{"has a parameter twice\nhint: keep one"};
    take(pair.substr(0, sign), decoded(pair.substr(sign + 1)));
  }
}

/// An error shows neither of them, since a stray ? would make them a part of the password.
void Url::take(std::string_view name, std::string value) {
  net::TlsSettings& settings = tls.value();
  if (name == "cacertfile") {
    settings.ca_file = std::move(value);
  } else if (name == "certfile") {
    settings.certificate_file = std::move(value);
  } else if (name == "keyfile") {
    settings.key_file = std::move(value);
  } else if (name == "password") {
    settings.key_password = std::move(value);
  } else if (name == "server_name_indication") {
    settings.sends_server_name = value != "disable";
    if (settings.sends_server_name) settings.server_name = std::move(value);
  } else if (name == "verify" && (value == "verify_peer" || value == "verify_none")) {
    settings.verifies = value == "verify_peer";
  } else if (name == "auth_mechanism" && (value == "external" || value == "EXTERNAL")) {
    login = Login::certificate;
  } else if (name != "auth_mechanism" || (value != "plain" && value != "PLAIN")) {
    throw ConfigError{
        "has a parameter or a value that this sink does not know\nhint: it takes cacertfile, certfile, "
        "keyfile, "
        "password, server_name_indication, verify=verify_peer or verify_none, and auth_mechanism=plain or "
        "external"};
  }
}

}  // namespace troth::rabbitmq
