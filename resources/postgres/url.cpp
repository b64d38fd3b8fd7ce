#include "resources/postgres/url.hpp"

#include <troth/errors.hpp>

#include <libpq-fe.h>

#include <algorithm>
#include <cstdlib>
#include <memory>

namespace troth::postgres {
namespace {

bool is_uri(std::string_view text) {
  return text.starts_with("postgresql://") || text.starts_with("postgres://");
}

/// libpq would take the rest of such a password for the host or the database, and print it in errors.
bool has_unescaped_password(std::string_view uri) {
  uri.remove_prefix(uri.find("://") + 3);
  const std::string_view before_query = uri.substr(0, uri.find('?'));
  const std::size_t at = before_query.rfind('@');
  return at != std::string_view::npos && before_query.find_first_of("@/") != at;
}

/// libpq puts the part that it did not understand in quotes. That may be the password.
std::string without_quotations(std::string_view message) {
  message = message.substr(0, message.find_first_of("\"\n"));
  return printable(message.substr(0, message.find_last_not_of(": ") + 1));
}

bool is_port_list(std::string_view ports) {
  unsigned port = 0;
  return std::ranges::all_of(ports, [&](char c) {
    port = c == ',' ? 0 : port * 10 + static_cast<unsigned>(c - '0');
    return c == ',' || (c >= '0' && c <= '9' && port <= 65535);
  });
}

}  // namespace

Url::Url(const std::string& subject, const std::string& text) {
  const auto refuse = [&](const std::string& why) {
    throw ConfigError{
        subject + why +
        "\nhint: write postgresql://user:password@host:port/database, with %40 for an @ and %2F "
        "for a / in the password, or libpq's key=value form"};
  };
  if (text.find('\0') != std::string::npos) refuse("holds a NUL");
  if (!is_uri(text) && (text.find('=') == std::string::npos || text.find("://") < text.find('='))) {
    refuse("is not a PostgreSQL url");
  }
  if (is_uri(text) && has_unescaped_password(text)) refuse("has an @ or a / that is not escaped");

  char* error = nullptr;
  const std::unique_ptr<PQconninfoOption, void (*)(PQconninfoOption*)> options{
      PQconninfoParse(text.c_str(), &error), PQconninfoFree};
  const std::unique_ptr<char, void (*)(void*)> message{error, PQfreemem};
  if (!options) refuse("cannot be read: " + without_quotations(message ? message.get() : "out of memory"));
  for (const PQconninfoOption* option = options.get(); option->keyword != nullptr; ++option) {
    if (option->val != nullptr) settings_[option->keyword] = option->val;
  }
  if (settings_.contains("port") && !is_port_list(settings_["port"]))
    refuse("has a port that is not a number up to 65535");
}

std::string Url::address() const {
  const auto get = [&](const char* key, const char* variable, const std::string& otherwise) {
    const auto setting = settings_.find(key);
    if (setting != settings_.end() && !setting->second.empty()) return setting->second;
    const char* value = std::getenv(variable);  // NOLINT(concurrency-mt-unsafe)
    return value != nullptr && *value != 0 ? value : otherwise;
  };
  const std::string service = get("service", "PGSERVICE", "");
  if (!service.empty() && !settings_.contains("host") && !settings_.contains("hostaddr"))
    return "service " + quote(service);
  return printable(get("host", "PGHOST", get("hostaddr", "PGHOSTADDR", "the default host")) + ":" +
                   get("port", "PGPORT", "5432"));
}

}  // namespace troth::postgres
