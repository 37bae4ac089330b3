import contextlib
import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from twin.core.errors import InputError, InputWarning
from twin.formats.audio import read_audio

pytestmark = pytest.mark.filterwarnings("error")

CODES = np.rint(1500 * np.sin(np.arange(400) * np.pi / 20 + 0.1)).astype(int)
SOUND = CODES / 32768
RATE = "# rate_hz = 4000\n"


def format_rows(template, codes=CODES, rate_hz=4000):
    return "".join(
        template.format(
            code=code, x=code / 32768, n=n, s=n / rate_hz, ms=1e3 * n / rate_hz,
            us=round(1e6 * n / rate_hz),
        ) + "\n"
        for n, code in enumerate(codes)
    )  # fmt: skip


def format_spreadsheet_rows(time, codes=CODES):
    return re.sub(r'"(-?\d+)"', r"\1", format_rows(time + ',"{code:,}"', codes))


def to_decimal_commas(text):
    return text.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read_log(tmp_path_factory):
    path = tmp_path_factory.mktemp("log") / "log.txt"

    def run(text, encoding="utf-8", **options):
        path.write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        return read_audio(path, **options)

    return run


LOGS = {
    "integers": RATE + format_rows("{code}"),
    "fixed width": RATE + format_rows("{code:6d}"),
    "zero padded": RATE + "time_us,sample\n" + format_rows("{us:010d},{code:+06d}"),
    "space padded": RATE + "time_us,sample\n" + format_rows("{us:10d},{code:6d}"),
    "floats": RATE + format_rows("{x}"),
    "exponents": RATE + format_rows("{x:.18e}"),
    "seconds": "Time (s),Amplitude\n" + format_rows("{s},{x}"),
    "milliseconds": "millis\tadc\n" + format_rows("{ms}\t{code}"),
    "microseconds": "t [µs] mic\n" + format_rows("{us} {code}"),
    "time last": "adc,time_us\n" + format_rows("{code},{us}"),
    "commented header": "# time_s sample\n" + format_rows("{s} {code}"),
    "row numbers": ",time_s,pcg\n" + format_rows("{n},{s},{code}"),
    "bare row numbers": RATE + format_rows("{n},{code}"),
    "text column": "time_s,state,pcg,note\n" + format_rows("{s},S1,{code},fine"),
    "quoted": '"time_s","pcg"\n' + format_rows('"{s}","{x}"'),
    "decimal commas": to_decimal_commas("time_s,pcg\n" + format_rows("{s},{x}")),
    "quoted decimal commas": "time_s,pcg\n" + format_rows('"{s}","{x}"').replace(".", ","),
    "one column of decimal commas": RATE + to_decimal_commas(format_rows("{x}")),
    "titles": "Ward 3, 2024-05-01\n\nSample rate: 4 kHz\n\nvalue\n" + format_rows("{code}\n"),
    "trailing commas": RATE + format_rows("{code},"),
    "arduino monitor": RATE + format_rows("12:01:02.345 -> {code}"),
    "plotter labels": RATE + format_rows(">ch1:{code}"),
    "labelled time": format_rows("t={us}us adc={code}"),
    "esp-idf": RATE + format_rows("\x1b[0;32mI (1234) adc: {code}\x1b[0m"),
    "boot messages": "ets Jul 29 2019\nrst:0x1 (POWERON)\nBaud rate: 115200\n" + RATE + format_rows("{code}"),
    "spaced thousands": RATE + format_rows("{code:_}").replace("_", "\u00a0"),
    "quoted thousands": "time_s,pcg\n" + format_spreadsheet_rows("{s:.5f}"),
    "zeros after the end": RATE + format_rows("{code}") + "\0" * 9000,
}


@pytest.mark.parametrize("name", LOGS)
def test_every_log_format_gives_the_same_samples(read_log, name):
    audio = read_log(LOGS[name])
    assert audio.rate_hz == 4000
    assert np.array_equal(audio.samples, SOUND)


@given(
    st.sampled_from(sorted(LOGS)),
    st.sampled_from(["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_encoding_and_line_ends_do_not_matter(read_log, name, encoding, end):
    audio = read_log(LOGS[name].rstrip("\0").replace("\n", end), encoding)
    assert audio.rate_hz == 4000
    assert np.array_equal(audio.samples, SOUND)


@pytest.mark.parametrize(
    "line",
    [
        "// Fs=44100",
        "Sampling frequency (Hz);44100;;",
        "# sample_rate: 44,100 Hz",
        "# Sample rate: 44,1 kHz",
        "% sampled at 44.1kHz, 16 bit",
        "# 44100 Hz",
        '"rate_hz","44100"',
        "# gain=2, rate=44100, site=mitral",
    ],
)
def test_rate_declarations_are_parsed(read_log, line):
    assert read_log(f"{line}\n" + format_rows("{code}")).rate_hz == 44100


@pytest.mark.parametrize(
    "text",
    [
        format_rows("{code}"),
        "# heart rate 120\n# low-pass 400 Hz\n" + format_rows("{code}"),
        format_rows("{n},{code}"),
        "time,adc\n" + format_rows("{n},{code}"),
    ],
    ids=["bare", "other rates", "row numbers", "steps of one"],
)
def test_a_log_without_a_rate_requires_the_rate_option(read_log, text):
    with pytest.raises(InputError, match=r"--rate HZ \(source.rate_hz"):
        read_log(text)
    with pytest.raises(InputError, match="with --reference-rate,"):
        read_log(text, option_names=("--reference-rate", "--reference-channel"))
    assert np.array_equal(read_log(text, rate_hz=1000).samples, SOUND)


@pytest.mark.parametrize(("form", "unit"), [("{s}", "s"), ("{ms}", "ms"), ("{us}", "us")])
def test_the_unit_of_unnamed_time_is_the_one_that_gives_an_audio_rate(read_log, form, unit):
    with pytest.warns(InputWarning, match=f"time in {unit}, which gives 4000 Hz"):
        assert read_log(format_rows(form + ",{code}")).rate_hz == 4000


@pytest.mark.parametrize("rate_hz", [500, 800, 4000, 44100])
def test_rounded_timestamps_give_the_nominal_rate(read_log, rate_hz):
    codes = np.tile(CODES, 50)
    audio = read_log("time_ms,adc\n" + format_rows("{ms:.0f},{code}", codes, rate_hz))
    assert (audio.rate_hz, audio.samples.size) == (rate_hz, codes.size)


def test_a_wrapping_microsecond_counter_gives_the_rate(read_log):
    text = "".join(f"{(250 * n - 9000) % 2**32},{code}\n" for n, code in enumerate(CODES))
    assert read_log("micros,adc\n" + text).rate_hz == 4000


@pytest.mark.parametrize("missing", [1, 70])
def test_gaps_keep_later_samples_at_their_times(read_log, missing):
    lines = format_rows("{us},{code}").splitlines(keepends=True)
    with pytest.warns(InputWarning, match=f"before line 102. The {missing} missing"):
        audio = read_log("time_us,adc\n" + "".join(lines[:100] + lines[100 + missing :]))
    assert audio.rate_hz == 4000
    assert np.array_equal(audio.samples[100 + missing :], SOUND[100 + missing :])


def test_timestamps_override_a_declared_rate(read_log):
    with pytest.warns(InputWarning, match="states 5000 Hz, but its timestamps give 4000"):
        assert read_log("# rate_hz = 5000\ntime_us,adc\n" + format_rows("{us},{code}")).rate_hz == 4000


def test_the_adc_offset_is_removed(read_log):
    with pytest.warns(InputWarning, match="12-bit counts about 2048"):
        assert np.array_equal(read_log(RATE + format_rows("{code}", CODES + 2048)).samples, CODES / 2048)
    biased_log = read_log(RATE + "# bits = 16\n" + format_rows("{code}", CODES + 20000))
    assert np.array_equal(biased_log.samples, SOUND)


def test_volts_are_scaled_with_a_warning(read_log):
    with pytest.warns(InputWarning, match="mean of 1.65 was subtracted"):
        audio = read_log(RATE + format_rows("{code}", 1.65 + CODES / 2048))
    assert audio.samples == pytest.approx(CODES / 2048)


def test_columns_are_channels(read_log):
    text = "time_s,ecg,pcg\n" + format_rows("{s},{x:.2f},{code}")
    with pytest.warns(InputWarning, match=r"channel 1 \(ecg\) was used"):
        read_log(text)
    assert np.array_equal(read_log(text, channel=2).samples, SOUND)


@pytest.mark.parametrize("per_line", [16, 400])
def test_a_printed_array_is_one_channel(read_log, per_line):
    text = ",\n".join(", ".join(map(str, line)) for line in CODES.reshape(-1, per_line))
    with pytest.warns(InputWarning, match="one channel, in order"):
        assert np.array_equal(read_log(f"{RATE}[{text}]\n").samples, SOUND)


def test_messages_among_the_samples_are_skipped_with_a_warning(read_log):
    text = RATE + format_rows("{code}", CODES[:100]) + "Battery 3.7 V\n" + format_rows("{code}", CODES[100:])
    with pytest.warns(InputWarning, match="line 103: 'Battery 3.7 V'"):
        assert np.array_equal(read_log(b"\xfe\x00\x83l\x02\n" + text.encode()[1:]).samples, SOUND)


def test_a_corrupt_first_row_is_not_treated_as_a_title(read_log):
    with pytest.warns(InputWarning, match="line 2: '#DIV/0!,7'"):
        audio = read_log("time_s,adc\n#DIV/0!,7\n" + format_rows("{s},{code}"))
    assert np.array_equal(audio.samples, SOUND)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RATE + format_rows("{code}") + "nan\n1\n", "NaN.* line 402"),
        (RATE + format_rows("{code}") + "ovf\n1\n", "NaN.* line 402"),
        ("time_us,pcg\n" + format_spreadsheet_rows("{us}", CODES * 11 // 16), "format of its .* rows"),
        (RATE + format_rows("{code:,}"), "line 7: .*'1,161' has a decimal mark or a thousands separator"),
        (RATE + format_rows("{code:_}").replace("_", "."), "point seems to be a thousands separator"),
        (RATE + format_rows("{code},512", CODES + 2048), "two columns or a number with a decimal comma"),
        (RATE + format_rows("{code:04X}", CODES + 2048), "same columns of decimal numbers"),
        ("time_us,adc\n" + 2 * format_rows("{us},{code}"), "line 402: the time goes back"),
        ("time_us,adc\n" + format_rows("{us},{code}") + "9" * 15 + ",1", "time jumps by .* over the limit"),
        ("time_s,adc\n" + format_rows("{ms},{code}"), "4 Hz is outside"),
        (RATE + "# fs = 8000\n" + format_rows("{code}"), "rates of 4000 and 8000 Hz"),
        (RATE + "# bits = 8\n" + format_rows("{code}"), "8 bits, too few"),
        (RATE + "time_us,sample\n", "no samples"),
        (RATE + "time_s\n" + format_rows("{s}"), "none of samples"),
    ],
    ids=lambda value: value[-24:],
)
def test_an_invalid_log_is_rejected_with_the_cause(read_log, text, message):
    with pytest.raises(InputError, match=message):
        read_log(text)


@settings(max_examples=300)
@given(
    st.sampled_from(["", RATE, "time_s,a\n", "t;a\n", "# bits = 0\n"]),
    st.lists(st.sampled_from([*'0159.,;-e \t"#:\n\n\n', "1e300", "1e-320", "nan", "2,3\n"])),
    st.sampled_from([None, 4000]),
)
def test_arbitrary_text_gives_finite_samples_or_an_input_error(read_log, head, pieces, rate_hz):
    with warnings.catch_warnings(action="ignore", category=InputWarning), contextlib.suppress(InputError):
        samples = read_log(head + "".join(pieces), rate_hz=rate_hz).samples
        assert samples.size
        assert np.abs(samples).max() < 2


@pytest.mark.parametrize(
    "form",
    [
        "{h}:{m}:{s}.{ms:03d} -> ",
        "{h}:{m}:{s}.{ms} ",
        "[{h:02d}:{m:02d}:{s:02d}:{ms:03d}] ",
        "[{h:02d}:{m:02d}:{s:02d}.{ms:03d},250] <inf> adc: ",
        "2025-01-05 {h:02d}:{m:02d}:{s:02d},{ms:03d} INFO ",
        "1/5/2025 {h}:{m:02d}:{s:02d}.{ms:03d},",
        "COM3 {h}:{m}:{s}.{ms:03d} ",
    ],
)
def test_the_time_of_day_gives_the_rate_across_midnight(read_log, form):
    codes, text = np.tile(CODES, 5), ""
    for n, code in enumerate(codes):
        s, ms = divmod(86_398_000 + (2 * n + 34) // 35 * 35, 1000)
        text += form.format(h=s // 3600 % 24, m=s // 60 % 60, s=s % 60, ms=ms) + f"{code}\n"
    with pytest.warns(InputWarning, match="arrived at 500 Hz"):
        audio = read_log(text)
    assert (audio.rate_hz, audio.samples.tolist()) == (500, (codes / 32768).tolist())


@pytest.mark.parametrize("bits", [16, 32])
def test_signed_samples_printed_as_unsigned_are_converted(read_log, bits):
    with pytest.warns(InputWarning, match=f"signed {bits}-bit samples that were printed as uns"):
        assert np.array_equal(read_log(RATE + format_rows("{code}", CODES % 2**bits)).samples, SOUND)


@pytest.mark.parametrize("mark", ["# gap: 40 samples", "OVERRUN at 0.025 s, lost 10 ms", "# dropped_samples=40"])
def test_a_reported_gap_is_filled(read_log, mark):
    text = RATE + format_rows("{code}", CODES[:100]) + f"{mark}\n" + format_rows("{code}", CODES[140:])
    with pytest.warns(InputWarning, match="40 missing samples"):
        assert np.array_equal(read_log(text).samples[140:], SOUND[140:])


def test_a_gap_without_a_length_warns_and_a_zero_count_does_not(read_log):
    with pytest.warns(InputWarning, match="no length"):
        read_log(RATE + format_rows("{code}") + "# overflow\n" + format_rows("{code}"))
    read_log(RATE + format_rows("{code}") + "# overruns: 0\n" + format_rows("{code}"))


def test_a_wrapping_counter_is_not_a_channel(read_log):
    text = "seq,mic\n" + "".join(f"{n % 64},{code}\n" for n, code in enumerate(CODES))
    assert np.array_equal(read_log(RATE + text).samples, SOUND)


@pytest.mark.parametrize(
    "header", ["Time (s),Main current (A)", "#time,current,voltage,power", "t_s,i_mA", "time,I [µA]", "t,Current\ns,uA"]
)
def test_a_current_trace_is_rejected_as_audio(read_log, header):
    with pytest.raises(InputError, match="is a current trace"):
        read_log(f"{header}\n" + format_rows("{s},{x}" + ",3" * (header.split("\n")[0].count(",") - 1), CODES + 2000))


@pytest.mark.parametrize("title", ["Made with the current build", "Notification: state: 01"])
def test_a_title_does_not_change_the_detected_file_type(read_log, title):
    assert np.array_equal(read_log(f"{RATE}{title}\n" + format_rows("{code}")).samples, SOUND)


@pytest.mark.parametrize("modulus", [256, 2**32])
@pytest.mark.parametrize("options", [{}, {"rate_hz": 4000}])
def test_samples_that_a_counter_skips_are_filled(read_log, modulus, options):
    codes, indexes = np.tile(CODES, 2), np.r_[:505, 520:800]
    text = RATE + "n,adc\n" + "".join(f"{n % modulus},{codes[n]}\n" for n in indexes)
    with pytest.warns(InputWarning, match="skips 15 sample.*line 508"):
        samples = read_log(text, **options).samples
    assert np.array_equal(samples[indexes] * 32768, codes[indexes])


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("byte", ["u1", "i1"])
def test_samples_printed_a_byte_at_a_time_are_joined(read_log, order, byte):
    with pytest.warns(InputWarning, match="in pairs"):
        audio = read_log(RATE + format_rows("{code}", CODES.astype(f"{order}i2").view(byte).tolist()))
    assert np.array_equal(audio.samples, SOUND)


def test_a_leading_line_counter_is_not_a_sample(read_log):
    lines = [f"{n}," + ",".join(map(str, row)) for n, row in enumerate(CODES.reshape(-1, 10))]
    with pytest.warns(InputWarning) as caught_warnings:
        assert np.array_equal(read_log(RATE + "\n".join(lines)).samples, SOUND)
    assert "was ignored" in str(caught_warnings[-1].message)
