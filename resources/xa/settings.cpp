#include "base/adapter.hpp"

#include <troth/xa.hpp>

namespace troth::config {
namespace {

ResourceBuilder read_xa(Settings& settings, const Adapters& /*all*/) {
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

Adapter xa_adapter() { return {{"xa"}, read_xa}; }

}  // namespace troth::config
