#include "base/adapter.hpp"
#include "resources/service/wire/address.hpp"
#include "resources/service/wire/secrets.hpp"

#include <troth/serve.hpp>
#include <troth/service.hpp>

namespace troth::config {
namespace {

constexpr Duration a_day = std::chrono::hours{24};

/// Empty if the table has none.
std::string read_secret(Settings& settings, const char* key, bool has_a_file) {
  const std::optional<std::string> secret = settings.text(key);
  if (secret && has_a_file)
    settings.refuse(key, "cannot go with secret_file\nhint: put it on a line of that file");
  if (has_a_file || (secret.value_or("").empty() && std::string_view{key} != "secret")) return "";
  try {
    wire::check_secret(secret.value_or(""), "");
  } catch (const ConfigError& error) {
    settings.refuse(key, std::string{error.what()}.substr(1));
  }
  return secret.value_or("");
}

Duration read_limit(Settings& settings, const char* key, Duration usual) {
  const Duration limit = settings.duration(key).value_or(usual);
  if (limit > a_day) settings.refuse(key, "must be at most 24 h");
  return limit;
}

std::string read_address(Settings& settings, const char* key) {
  const std::optional<std::string> text = settings.text(key);
  if (text && !wire::parse_address(*text))
    settings.refuse(key, "is no address\nhint: write it as HOST:PORT, such as 127.0.0.1:7401");
  return text.value_or("");
}

ResourceBuilder read_service(Settings& settings, const Adapters& /*all*/) {
  const std::string url = settings.required(&Settings::text, "url");
  const std::optional<wire::Url> parsed = wire::parse_url(url);
  if (!parsed) settings.refuse("url", "is malformed\nhint: write it as http://HOST:PORT, or with https");
  ServiceOptions options;
  options.secret_file = settings.path("secret_file").value_or("");
  options.secret = read_secret(settings, "secret", !options.secret_file.empty());
  options.timeout = read_limit(settings, "timeout", options.timeout);
  options.reply_timeout = read_limit(settings, "reply_timeout", options.reply_timeout);
  options.ca_file = settings.path("ca_file").value_or("");
  if (!options.ca_file.empty() && !parsed->is_secure)
    settings.refuse("ca_file", "is only for a url with https\nhint: change the url, or remove this");
  return [url, options](Manager& manager, const std::string& name, Access /*access*/) {
    manager.add<Service>(name, url, options);
  };
}

ServerBuilder read_serve(Settings& settings) {
  ServeOptions options;
  options.listen = read_address(settings, "listen");
  if (options.listen.empty()) settings.refuse("listen", "is missing");
  options.advertise = read_address(settings, "advertise");
  options.secret_file = settings.path("secret_file").value_or("");
  options.secret = read_secret(settings, "secret", !options.secret_file.empty());
  options.other_secret = read_secret(settings, "other_secret", !options.secret_file.empty());
  options.certificate_file = settings.path("certificate_file").value_or("");
  options.key_file = settings.path("key_file").value_or("");
  if (options.certificate_file.empty() && !options.key_file.empty())
    settings.refuse("key_file", "needs certificate_file\nhint: add that, or remove this");
  options.max_transactions =
      settings.count("max_transactions", 1, 1'000'000).value_or(options.max_transactions);
  options.max_connections = settings.count("max_connections", 1, 10'000).value_or(options.max_connections);
  options.max_timeout = read_limit(settings, "max_timeout", options.max_timeout);
  return [options](Manager& manager) { serve(manager, options); };
}

}  // namespace

Adapter service_adapter() { return {.types = {"service"}, .read = read_service, .read_serve = read_serve}; }

}  // namespace troth::config
