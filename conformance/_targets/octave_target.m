## GNU Octave's c2d and d2c as a conformance target, over JSON lines.
## Run with: octave-cli --quiet --norc octave_target.m
pkg load control
warning ("off", "all");

## Non-finite numbers arrive as strings, which make their array a cell array.
function x = numbers (value)
  if (ischar (value))
    x = str2double (strrep (value, "Infinity", "Inf"));
  elseif (iscell (value) && all (cellfun (@(v) ischar (v) || (isnumeric (v) && isscalar (v)), value)))
    x = cellfun (@numbers, value);
  elseif (iscell (value))
    x = cell2mat (cellfun (@(row) numbers (row)(:).', value, "UniformOutput", false));
  else
    x = value;
  endif
endfunction

## jsonencode keeps 15 digits, and a float64 needs 17.
function text = row_json (row)
  items = arrayfun (@(x) sprintf ("%.17g", x), row, "UniformOutput", false);
  items = regexprep (items, {'^NaN$', '^(-?)Inf$'}, {'"NaN"', '"$1Infinity"'});
  text = ["[" strjoin(items(:).', ",") "]"];
endfunction

function text = matrix_json (matrix)
  lines = arrayfun (@(i) row_json (matrix(i, :)), 1:rows (matrix), "UniformOutput", false);
  text = ["[" strjoin(lines, ",") "]"];
endfunction

function text = system_json (sys, form)
  if (strcmp (form, "tf"))
    [num, den] = tfdata (sys, "vector");
    text = sprintf ('{"form":"tf","num":%s,"den":%s}', row_json (num), row_json (den));
  else
    [a, b, c, d] = ssdata (sys);
    text = sprintf ('{"form":"ss","A":%s,"B":%s,"C":%s,"D":%s}',
                    matrix_json (a), matrix_json (b), matrix_json (c), matrix_json (d));
  endif
endfunction

function sys = build (data, dt)
  if (strcmp (data.form, "tf"))
    sys = tf (numbers (data.num)(:).', numbers (data.den)(:).', dt);
  else
    sys = ss (numbers (data.A), numbers (data.B), numbers (data.C), numbers (data.D), dt);
  endif
endfunction

## Conventions that differ from the suite's are translated or left out, not scored as faults.
function found = has_root_at_origin (sys, dt)
  found = dt > 0 && any (abs ([pole(sys); zero(sys)] * dt) < sqrt (eps));
endfunction

function scaled = scales_impulse ()
  num = tfdata (c2d (tf (1, [1, 1]), 0.5, "impulse"), "vector");
  scaled = max (abs (num)) < 0.75;
endfunction

function body = convert (request)
  ## Octave's "matched" adds one zero less than the relative degree.
  method = {strrep(request.method, "matched_modified", "matched")};
  if (isfield (request.options, "prewarp_frequency") && ! isequal (request.options.prewarp_frequency, 0))
    method = {"prewarp", numbers(request.options.prewarp_frequency)};
  endif
  matched = strcmp (method{1}, "matched");
  back = strcmp (request.operation, "d2c");
  if (matched && strcmp (request.system.form, "ss") && numel (request.system.D) > 1)
    body = '"unsupported":"matched takes SISO systems only"';
  elseif (back)
    sys = d2c (build (request.system, request.dt), method{:});
    body = ['"system":' system_json(sys, request.system.form)];
  elseif (matched && has_root_at_origin (build (request.system, 0), numbers (request.dt)))
    body = '"unsupported":"with a root at the origin, the gain is matched at another frequency"';
  else
    sys = c2d (build (request.system, 0), numbers (request.dt), method{:});
    if (strcmp (method{1}, "impulse") && ! scales_impulse ())
      sys = sys * request.dt;
    endif
    body = ['"system":' system_json(sys, request.system.form)];
  endif
endfunction

while (true)
  try
    line = input ("", "s");  # fgetl would wait for the first byte of the next line
  catch
    break;
  end_try_catch
  request = jsondecode (line);
  if (strcmp (request.operation, "describe"))
    body = ['"protocol":1,"methods":["zoh","impulse","tustin","matched_modified"],' ...
            '"forms":["tf","ss"],"options":["prewarp_frequency"],"inverse":true'];
  else
    try
      body = convert (request);
    catch failure
      body = ['"refused":' jsonencode(failure.message)];
    end_try_catch
  endif
  printf ('{"id":%d,%s}\n', request.id, body);
  fflush (stdout);
endwhile
