#include "config/resource_types.hpp"

#include "config/values.hpp"
#include "resources/mariadb/url.hpp"
#include "resources/postgres/url.hpp"

#include <troth/mariadb.hpp>
#include <troth/outbox.hpp>
#include <troth/postgres.hpp>
#include <troth/queue.hpp>
#include <troth/rabbitmq.hpp>
#include <troth/xa.hpp>

namespace troth::config {
namespace {

/// A duration, or 0 for "never".
std::optional<Duration> limit_of(Settings& settings, std::string_view key) {
  return as_keyword(settings.text(key).value_or("")) == "never" ? Duration::zero() : settings.duration(key);
}

PoolOptions read_pool_options(Settings& settings) {
  constexpr std::uint64_t largest_pool = 10'000;
  PoolOptions options;
  options.pool = settings.count("pool", 1, largest_pool).value_or(options.pool);
  options.pool_wait = settings.duration("pool_wait").value_or(options.pool_wait);
  options.reply_timeout = settings.duration("reply_timeout").value_or(options.reply_timeout);
  options.statement_cache =
      settings.count("statement_cache", 0, UINT16_MAX).value_or(options.statement_cache);
  options.max_lifetime = limit_of(settings, "max_lifetime").value_or(options.max_lifetime);
  options.idle_timeout = limit_of(settings, "idle_timeout").value_or(options.idle_timeout);
  options.pooler_keeps_sessions = settings.flag("pooler_keeps_sessions");
  options.credentials = read_credentials(settings);
  return options;
}

template <class Database, class Url>
ResourceBuilder read_database(Settings& settings) {
  const std::string url = settings.required(&Settings::text, "url");
  try {
    const Url checked{"", url};
  } catch (const ConfigError& error) {
    settings.refuse("url", error.what());
  }
  return [url, options = read_pool_options(settings)](Manager& manager, const std::string& name,
                                                      Access /*access*/) {
    manager.add<Database>(name, url, options);
  };
}

ResourceBuilder read_queue(Settings& settings) {
  constexpr std::uint64_t largest_message = std::uint64_t{1} << 30U;
  const std::filesystem::path path = settings.required(&Settings::path, "path");
  QueueOptions options;
  options.max_deliveries = settings.count("max_deliveries", 1, UINT32_MAX).value_or(options.max_deliveries);
  options.max_message_bytes =
      settings.count("max_message_bytes", 1, largest_message).value_or(options.max_message_bytes);
  options.redelivery_pause = settings.duration("redelivery_pause").value_or(options.redelivery_pause);
  options.count_crashes = settings.flag("count_crashes").value_or(options.count_crashes);
  return [path, options](Manager& manager, const std::string& name, Access access) mutable {
    options.access = access;
    manager.add<Queue>(name, path, options);
  };
}

/// Empty if the table has no url.
std::function<std::unique_ptr<Sink>()> read_broker(Settings& settings) {
  const std::optional<std::string> url = settings.text("url");
  const std::optional<std::string> exchange = settings.text("exchange");
  const std::optional<Duration> reply_timeout = settings.duration("reply_timeout");
  if (!url && (exchange || reply_timeout))
    settings.refuse(exchange ? "exchange" : "reply_timeout",
                    "is only for a broker\nhint: add its url, or remove this");
  if (!url) return nullptr;
#ifdef TROTH_RABBITMQ
  RabbitMqOptions options{exchange.value_or("")};
  options.reply_timeout = reply_timeout.value_or(options.reply_timeout);
  try {
    static_cast<void>(rabbitmq_sink(*url, options));
  } catch (const ConfigError& error) {
    settings.refuse("url", std::string{"gives no sink: "} + error.what());
  }
  return [url, options] { return rabbitmq_sink(*url, options); };
#else
  settings.refuse("url", "needs troth::rabbitmq\nhint: build Troth with TROTH_RABBITMQ");
  return nullptr;
#endif
}

ResourceBuilder read_outbox(Settings& settings) {
  constexpr std::uint64_t largest_message = std::uint64_t{128} << 20U;
  const std::string database = settings.required(&Settings::text, "resource");
  OutboxOptions options;
  options.max_attempts =
      static_cast<std::uint32_t>(settings.count("max_attempts", 1, INT32_MAX).value_or(options.max_attempts));
  options.first_pause = settings.duration("first_pause").value_or(options.first_pause);
  options.poll_interval = settings.duration("poll_interval").value_or(options.poll_interval);
  if (options.poll_interval > std::chrono::hours{24}) settings.refuse("poll_interval", "must be at most 24h");
  options.max_message_bytes =
      settings.count("max_message_bytes", 1, largest_message).value_or(options.max_message_bytes);
  const std::optional<std::string> queue = settings.text("queue");
  const auto broker = read_broker(settings);
  if (queue && broker) settings.refuse("queue", "cannot go with url\nhint: give an outbox one sink");
  return [=](Manager& manager, const std::string& name, Access access) mutable {
    options.access = access;
    auto& outbox = manager.add<Outbox>(name, manager.get<Database>(database), options);
    if (queue) outbox.relay_to(manager.get<Queue>(*queue).sink());
    if (broker) outbox.relay_to(broker());
  };
}

ResourceBuilder read_xa(Settings& settings) {
  constexpr std::uint64_t most_threads = 1000;
  std::string library = settings.required(&Settings::text, "library");
  if (library.find('/') != std::string::npos) library = settings.required(&Settings::path, "library");
  const std::string symbol = settings.required(&Settings::text, "symbol");
  XaOptions options;
  options.open = settings.required(&Settings::text, "open");
  options.close = settings.text("close").value_or("");
  options.identity = settings.text("identity").value_or("");
  options.threads = settings.count("threads", 1, most_threads).value_or(options.threads);
  options.reply_timeout = settings.duration("reply_timeout").value_or(options.reply_timeout);
  const xa_switch_t* entries = nullptr;
  try {
    entries = &Xa::load(library, symbol);
  } catch (const ConfigError& error) {
    settings.refuse("library", std::string{"gives no switch: "} + error.what());
  }
  return [entries, options](Manager& manager, const std::string& name, Access /*access*/) {
    manager.add<Xa>(name, *entries, options);
  };
}

}  // namespace

CredentialSource read_credentials(Settings& settings) {
  const std::optional<std::filesystem::path> password = settings.path("password_file");
  const std::optional<std::filesystem::path> user = settings.path("user_file");
  return password || user ? credentials_from_files(password.value_or(""), user.value_or("")) : nullptr;
}

std::map<std::string, ResourceType> built_in_types() {
  std::map<std::string, ResourceType> types{{"postgres", read_database<Postgres, postgres::Url>},
                                            {"postgresql", read_database<Postgres, postgres::Url>},
                                            {"queue", read_queue},
                                            {"outbox", read_outbox},
                                            {"xa", read_xa}};
#ifdef TROTH_MARIADB
  types["mariadb"] = read_database<MariaDb, mariadb::Url>;
#endif
  return types;
}

}  // namespace troth::config
