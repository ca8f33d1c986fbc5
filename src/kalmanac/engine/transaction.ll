; The native side of transaction.py: call(memory, *arguments), as a built-in function.
;
; `self` is a tuple that begins with the address of a plan. A plan is a row of i64:
;   0 kernel, 1 its slots, 2 scratch memory, 3 its bytes, 4 results, 5 their bytes, 6 the flag,
;   7 the counts; then for each argument: its place, rows, columns, most axes, and fewest rows.

@kalmanac_none = external global i8
@kalmanac_array = external global i8
@kalmanac_float = external global i8
@kalmanac_float64 = external global i8
@kalmanac_int = external global i8
@kalmanac_list = external global i8
@kalmanac_tuple = external global i8

declare ptr @PyByteArray_AsString(ptr)
declare ptr @PyBytes_FromStringAndSize(ptr, i64)
declare void @PyBuffer_Release(ptr)
declare void @PyErr_Clear()
declare ptr @PyErr_Occurred()
declare double @PyFloat_AsDouble(ptr)
declare ptr @PyLong_AsVoidPtr(ptr)
declare i32 @PyObject_GetBuffer(ptr, ptr, i32)
declare ptr @PyObject_Type(ptr)
declare ptr @PySequence_GetItem(ptr, i64)
declare i64 @PySequence_Size(ptr)
declare ptr @PyTuple_GetItem(ptr, i64)
declare void @Py_DecRef(ptr)
declare void @Py_IncRef(ptr)
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)

%Plan = type {ptr, ptr, ptr, i64, ptr, i64, ptr, ptr, [0 x %Argument]}
%Argument = type {ptr, i64, i64, i64, i64}
; Py_buffer: buf, obj, len, itemsize, readonly, ndim, format, shape, strides, suboffsets, internal.
%Buffer = type {ptr, ptr, i64, i64, i32, i32, ptr, ptr, ptr, ptr, ptr}

define ptr @call(ptr %self, ptr %given, i64 %length) {
start:
  %first = call ptr @PyTuple_GetItem(ptr %self, i64 0)
  %at = call ptr @PyLong_AsVoidPtr(ptr %first)
  %plan = load %Plan, ptr %at
  %counts = extractvalue %Plan %plan, 7
  br label %next
next:
  %i = phi i64 [0, %start], [%j, %counted]
  %j = add i64 %i, 1
  %more = icmp slt i64 %j, %length
  br i1 %more, label %argument, label %run
argument:
  %item_at = getelementptr ptr, ptr %given, i64 %j
  %item = load ptr, ptr %item_at
  %absent = icmp eq ptr %item, @kalmanac_none
  br i1 %absent, label %counted, label %present
present:
  %wanted_at = getelementptr %Plan, ptr %at, i64 0, i32 8, i64 %i
  %wanted = load %Argument, ptr %wanted_at
  %rows = call i64 @fill(ptr %item, %Argument %wanted)
  %plain = icmp sge i64 %rows, 0
  br i1 %plain, label %counted, label %decline
counted:
  %count = phi i64 [0, %argument], [%rows, %present]
  %number = sitofp i64 %count to double
  %count_at = getelementptr double, ptr %counts, i64 %i
  store double %number, ptr %count_at
  br label %next
run:
  %owner = load ptr, ptr %given
  %memory = call ptr @PyByteArray_AsString(ptr %owner)
  %kernel = extractvalue %Plan %plan, 0
  %slots = extractvalue %Plan %plan, 1
  %scratch = extractvalue %Plan %plan, 2
  %size = extractvalue %Plan %plan, 3
  call void @llvm.memcpy.p0.p0.i64(ptr %scratch, ptr %memory, i64 %size, i1 false)
  call void %kernel(ptr %slots)
  %flag_at = extractvalue %Plan %plan, 6
  %flag = load double, ptr %flag_at
  %clear = fcmp oeq double %flag, 0.0
  br i1 %clear, label %commit, label %decline
commit:
  call void @llvm.memcpy.p0.p0.i64(ptr %memory, ptr %scratch, i64 %size, i1 false)
  %results = extractvalue %Plan %plan, 4
  %bytes = extractvalue %Plan %plan, 5
  %copy = call ptr @PyBytes_FromStringAndSize(ptr %results, i64 %bytes)
  ret ptr %copy
decline:
  call void @PyErr_Clear()
  call void @Py_IncRef(ptr @kalmanac_none)
  ret ptr @kalmanac_none
}

; Each of these copies an object into its place, and gives its rows, or -1 if it does not fit.

define internal i64 @fill(ptr %item, %Argument %wanted) {
  %type = call ptr @PyObject_Type(ptr %item)
  call void @Py_DecRef(ptr %type)
  %array = icmp eq ptr %type, @kalmanac_array
  br i1 %array, label %of_array, label %other
of_array:
  %a = call i64 @from_array(ptr %item, %Argument %wanted)
  ret i64 %a
other:
  %list = icmp eq ptr %type, @kalmanac_list
  %tuple = icmp eq ptr %type, @kalmanac_tuple
  %sequence = or i1 %list, %tuple
  br i1 %sequence, label %of_sequence, label %scalar
of_sequence:
  %s = call i64 @from_sequence(ptr %item, %Argument %wanted)
  ret i64 %s
scalar:
  %float = icmp eq ptr %type, @kalmanac_float
  %float64 = icmp eq ptr %type, @kalmanac_float64
  %int = icmp eq ptr %type, @kalmanac_int
  %real = or i1 %float, %float64
  %number = or i1 %real, %int
  %one = call i1 @fits(%Argument %wanted, i64 1, i64 1, i64 0)
  %good = and i1 %number, %one
  br i1 %good, label %of_number, label %decline
of_number:
  %value = call double @PyFloat_AsDouble(ptr %item)
  %place = extractvalue %Argument %wanted, 0
  store double %value, ptr %place
  %overflow = call ptr @PyErr_Occurred()
  %fine = icmp eq ptr %overflow, null
  %n = select i1 %fine, i64 1, i64 -1
  ret i64 %n
decline:
  ret i64 -1
}

define internal i1 @fits(%Argument %wanted, i64 %rows, i64 %columns, i64 %axes) {
  %most = extractvalue %Argument %wanted, 1
  %width = extractvalue %Argument %wanted, 2
  %depth = extractvalue %Argument %wanted, 3
  %fewest = extractvalue %Argument %wanted, 4
  %a = icmp sle i64 %rows, %most
  %b = icmp sge i64 %rows, %fewest
  %c = icmp eq i64 %columns, %width
  %d = icmp sle i64 %axes, %depth
  %ab = and i1 %a, %b
  %cd = and i1 %c, %d
  %all = and i1 %ab, %cd
  ret i1 %all
}

define internal i64 @from_sequence(ptr %items, %Argument %wanted) {
start:
  %rows = call i64 @PySequence_Size(ptr %items)
  %place = extractvalue %Argument %wanted, 0
  %width = extractvalue %Argument %wanted, 2
  %depth = extractvalue %Argument %wanted, 3
  %less = sub i64 %depth, 1
  %a = insertvalue %Argument {ptr null, i64 0, i64 1, i64 0, i64 0}, i64 %width, 1
  %b = insertvalue %Argument %a, i64 %less, 3
  %any_row = insertvalue %Argument %b, i64 %width, 4
  %good = call i1 @fits(%Argument %wanted, i64 %rows, i64 %width, i64 1)
  br i1 %good, label %next, label %decline
next:
  %i = phi i64 [0, %start], [%j, %row]
  %more = icmp slt i64 %i, %rows
  br i1 %more, label %row, label %done
row:
  %offset = mul i64 %i, %width
  %to = getelementptr double, ptr %place, i64 %offset
  %this_row = insertvalue %Argument %any_row, ptr %to, 0
  %item = call ptr @PySequence_GetItem(ptr %items, i64 %i)
  %count = call i64 @fill(ptr %item, %Argument %this_row)
  call void @Py_DecRef(ptr %item)
  %j = add i64 %i, 1
  %plain = icmp sge i64 %count, 0
  br i1 %plain, label %next, label %decline
done:
  ret i64 %rows
decline:
  ret i64 -1
}

define internal i64 @from_array(ptr %array, %Argument %wanted) {
start:
  %view = alloca %Buffer
  %error = call i32 @PyObject_GetBuffer(ptr %array, ptr %view, i32 28) ; PyBUF_RECORDS_RO
  %opened = icmp eq i32 %error, 0
  br i1 %opened, label %open, label %decline
open:
  %buffer = load %Buffer, ptr %view
  %from = extractvalue %Buffer %buffer, 0
  %ndim = extractvalue %Buffer %buffer, 5
  %format_at = extractvalue %Buffer %buffer, 6
  %shape = extractvalue %Buffer %buffer, 7
  %strides = extractvalue %Buffer %buffer, 8
  %axes = sext i32 %ndim to i64
  %rows = call i64 @along(ptr %shape, i64 0, i64 %axes)
  %columns = call i64 @along(ptr %shape, i64 1, i64 %axes)
  %down = call i64 @along(ptr %strides, i64 0, i64 %axes)
  %across = call i64 @along(ptr %strides, i64 1, i64 %axes)
  %format = load i8, ptr %format_at
  %doubles = icmp eq i8 %format, 100 ; "d"
  %shaped = call i1 @fits(%Argument %wanted, i64 %rows, i64 %columns, i64 %axes)
  %good = and i1 %doubles, %shaped
  %place = extractvalue %Argument %wanted, 0
  %size = mul i64 %rows, %columns
  br i1 %good, label %next, label %close
next:
  %k = phi i64 [0, %open], [%after, %entry]
  %more = icmp slt i64 %k, %size
  br i1 %more, label %entry, label %close
entry:
  %i = udiv i64 %k, %columns
  %j = urem i64 %k, %columns
  %a = mul i64 %i, %down
  %b = mul i64 %j, %across
  %offset = add i64 %a, %b
  %source = getelementptr i8, ptr %from, i64 %offset
  %value = load double, ptr %source, align 1
  %to = getelementptr double, ptr %place, i64 %k
  store double %value, ptr %to
  %after = add i64 %k, 1
  br label %next
close:
  %count = phi i64 [-1, %open], [%rows, %next]
  call void @PyBuffer_Release(ptr %view)
  ret i64 %count
decline:
  ret i64 -1
}

; Entry `axis` of a shape or its strides; 1 if the array has no such axis.
define internal i64 @along(ptr %sizes, i64 %axis, i64 %axes) {
  %has = icmp slt i64 %axis, %axes
  br i1 %has, label %read, label %one
read:
  %at = getelementptr i64, ptr %sizes, i64 %axis
  %size = load i64, ptr %at
  ret i64 %size
one:
  ret i64 1
}
