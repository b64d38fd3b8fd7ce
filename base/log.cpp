#include <troth/log.hpp>
#include <troth/text.hpp>

#include <spdlog/logger.h>
#include <spdlog/sinks/base_sink.h>

#include <cstdio>
#include <mutex>

namespace troth {
namespace {

/// spdlog's own has one mutex for the whole process, which a forked child may find locked for ever.
class StandardError final : public spdlog::sinks::base_sink<std::mutex> {
  void sink_it_(const spdlog::details::log_msg& message) override {
    spdlog::memory_buf_t line;
    formatter_->format(message, line);
    std::fwrite(line.data(), 1, line.size(), stderr);
    flush_();
  }
  void flush_() override { std::fflush(stderr); }
};

void write(spdlog::logger& logger, spdlog::level::level_enum level, std::string_view message) {
  if (!logger.should_log(level)) return;
  detail::Hinted parts = detail::split_hint(message);
  std::string line{parts.cause};
  while (!parts.hint.empty()) {
    parts = detail::split_hint(parts.hint);
    line.append("; hint: ").append(parts.cause);
  }
  line = printable(line);
  logger.log(level, spdlog::string_view_t{line});
}

}  // namespace

Log::Log(std::shared_ptr<spdlog::logger> logger) : logger_(std::move(logger)) {
  if (logger_) return;
  logger_ = std::make_shared<spdlog::logger>("troth", std::make_shared<StandardError>());
}

bool Log::verbose() const noexcept { return logger_->should_log(spdlog::level::debug); }

void Log::debug(std::string_view message) const { write(*logger_, spdlog::level::debug, message); }
void Log::info(std::string_view message) const { write(*logger_, spdlog::level::info, message); }
void Log::warn(std::string_view message) const { write(*logger_, spdlog::level::warn, message); }
void Log::error(std::string_view message) const { write(*logger_, spdlog::level::err, message); }

}  // namespace troth
