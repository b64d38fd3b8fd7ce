#include "config/patterns.hpp"

namespace troth {
namespace config {
namespace {

Attribute read_attribute(Table& table) {
  constexpr std::uint64_t most_attempts = 1'000'000;
  Attribute attribute;
  Options& options = attribute.options;
  options.propagation =
      static_cast<Propagation>(table
                                   .choice("propagation", {"required", "requires_new", "nested", "supports",
                                                           "not_supported", "mandatory", "never"})
                                   .value_or(0));
  options.isolation =
      static_cast<Isolation>(table
                                 .choice("isolation", {"default", "read_uncommitted", "read_committed",
                                                       "repeatable_read", "serializable"})
                                 .value_or(0));
  options.name = table.text("name").value_or("");
  options.labels = table.texts("labels");
  options.read_only = table.flag("read_only").value_or(false);
  options.batch = table.flag("batch").value_or(false);
  options.timeout = table.duration("timeout");
  options.retry.attempts = static_cast<int>(table.count("attempts", 1, most_attempts).value_or(1));
  for (std::string& name : table.texts("rollback_for"))
    options.rules.push_back(rollback_for(std::move(name)));
  for (std::string& name : table.texts("no_rollback_for"))
    options.rules.push_back(no_rollback_for(std::move(name)));
  attribute.manager = table.text("manager").value_or("");
  table.refuse_unknown_keys();
  return attribute;
}

}  // namespace

std::shared_ptr<NamePatterns> read_patterns(Table& file) {
  auto patterns = std::make_shared<NamePatterns>();
  for (auto& [pattern, table] : file.tables("transactions")) {
    Attribute attribute = read_attribute(table);
    try {
      patterns->add(pattern, std::move(attribute));
    } catch (const ConfigError& error) {
      table.refuse_whole(error.what());
    }
  }
  return patterns;
}

}  // namespace config

std::shared_ptr<NamePatterns> load_patterns(const std::filesystem::path& file) {
  config::Table table{file};
  return config::read_patterns(table);
}

}  // namespace troth
